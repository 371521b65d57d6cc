import { createHash } from 'node:crypto'
import { Problem } from '../../protocol/problems.js'
import { isEmail, printable } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import { readNote } from '../../storage/notes.js'
import type { Registry } from '../../storage/store.js'

const COLLECTION = 'profiles'

export interface StoredProfile {
  name?: string
  email?: string
  /** Set if the user wants no e-mail. */
  isSilent?: true
}

/** An empty name or address, or null, takes it away. */
export interface ProfileChanges {
  name?: unknown
  email?: unknown
  notices?: unknown
}

/** A host app may call its users anything, and a key becomes a file's name. */
export function keyOfUser(user: string | null): string {
  return createHash('sha256').update(JSON.stringify(user)).digest('hex').slice(0, 32)
}

/** Each user's own name and address. */
export class Profiles {
  constructor(private readonly registry: Registry) {}

  async of(user: string | null): Promise<StoredProfile> {
    return (
      (user !== null && (await readNote<StoredProfile>(this.registry, COLLECTION, keyOfUser(user)))) || {}
    )
  }

  /** In the order of `users`. */
  async ofMany(users: string[]): Promise<StoredProfile[]> {
    const keys = users.map(keyOfUser)
    const found = await this.registry.getMany<StoredProfile>(COLLECTION, keys)
    return keys.map((key) => found.get(key) ?? {})
  }

  async change(user: string, { name, email, notices }: ProfileChanges): Promise<StoredProfile> {
    if (notices !== undefined && typeof notices !== 'boolean')
      throw new Problem('bad_request', 'notices must be true or false.')
    const isName = (text: string): boolean => text.length <= LIMITS.personName && printable(text) === text
    const changes: StoredProfile = {
      ...(name !== undefined && {
        name: textOf(name, isName, `A name is one line of at most ${LIMITS.personName} characters.`),
      }),
      ...(email !== undefined && {
        email: textOf(email, isEmail, 'The address must be one e-mail address, such as alice@example.com.'),
      }),
      ...(notices !== undefined && { isSilent: !notices || undefined }),
    }
    const change = (before: StoredProfile | undefined): StoredProfile => ({ ...before, ...changes })
    return (await this.registry.update(COLLECTION, keyOfUser(user), change)) as StoredProfile
  }
}

function textOf(value: unknown, isValid: (text: string) => boolean, refusal: string): string | undefined {
  const text = typeof value === 'string' ? value.trim() : value
  if (text === null || text === '') return undefined
  if (typeof text === 'string' && isValid(text)) return text
  throw new Problem('bad_request', refusal)
}
