import { createHash, randomBytes } from 'node:crypto'
import { checkMetadata, pathIn } from '../../protocol/metadata.js'
import { Problem, readOnly } from '../../protocol/problems.js'
import { formatSize } from '../../protocol/text.js'
import { insideOnly } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Quota } from '../../storage/quota.js'
import type { Store } from '../../storage/store.js'
import { nameOf, newUpload, type Upload, withChanges } from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'
import { hasExpired, type Links, linkExpired } from '../access/links.js'
import type { Tokens } from '../access/tokens.js'
import { roomToMend } from '../damage/mending.js'
import type { History } from '../history/history.js'
import type { Hooks } from '../hooks/hooks.js'
import type { Settings } from '../options.js'
import type { Sender } from './inputs.js'

type Limits = Pick<Settings, 'maxSize' | 'quota' | 'userQuota'>

type Accounts = { tokens: Tokens; links: Links }

/** A random id; or, given `key`, one that this caller gets again for the same key. */
export function newId(caller: Caller, key?: string): string {
  if (key === undefined) return randomBytes(16).toString('hex')
  const source = JSON.stringify([caller.user, caller.link?.id, key])
  return createHash('sha256').update(source).digest('hex').slice(0, 32)
}

/** The id that a key leads to, with its upload if it has one. A retired upload is gone, so its key leads on to another id. */
export async function findByKey(
  store: Store,
  caller: Caller,
  key: string | undefined,
): Promise<{ id: string; existing?: Upload }> {
  for (let id = newId(caller, key); ; id = newId(caller, id)) {
    const existing = key === undefined ? undefined : await store.get(id)
    if (!existing?.retired) return { id, existing }
  }
}

/** What every upload must pass, whichever way it comes in: limits, the `pre-create` hook, and quotas. */
export class Admission {
  readonly #limits: Limits
  readonly #store: Store
  readonly #hooks: Hooks
  readonly #history: History
  readonly #accounts: Accounts

  constructor(limits: Limits, store: Store, hooks: Hooks, history: History, accounts: Accounts) {
    this.#history = history
    this.#limits = limits
    this.#store = store
    this.#hooks = hooks
    this.#accounts = accounts
  }

  /** Returns the upload as it is to be created. The hook may have changed its metadata. */
  async admit(sender: Sender, id: string, fields: Partial<Upload>): Promise<Upload> {
    const { link } = sender.caller
    // Joining parts only ends what was begun.
    if (link && hasExpired(link) && !fields.parts) throw linkExpired()
    const draft = Object.assign(newUpload(id, fields), {
      owner: sender.caller.user,
      invitation: link?.id,
    })
    this.checkSize(draft.size ?? 0)
    // Metadata that came as a header was measured as one.
    if (draft.metadataHeader === undefined) checkMetadata(draft.metadata)
    const { upload, headers } = await this.#hooks.preCreate(draft, sender.request)
    sender.onHookHeaders?.(headers)
    const path = pathIn(upload.metadata)
    const into = link?.into
    const name = into === undefined ? (path ?? nameOf(upload)) : into + insideOnly(path ?? nameOf(upload))
    // For everybody, or a stranger's file could pass for one of the published.
    if (this.#store.published?.covers(name)) throw readOnly(name)
    if (into === undefined) return withChanges(upload, { name: path })
    if (Buffer.byteLength(name) <= LIMITS.nameBytes) return withChanges(upload, { name })
    throw new Problem(
      'invalid_metadata',
      `With the invitation's folder, the name is longer than ${LIMITS.nameBytes} bytes.`,
    )
  }

  checkSize(size: number): void {
    const { maxSize } = this.#limits
    if (size > maxSize)
      throw new Problem('too_large', `The file is larger than this server's limit of ${formatSize(maxSize)}.`)
  }

  /**
   * Runs `take`, which takes room for one sender's uploads within the quotas that it is given. Retired versions give way
   * to them, and a damaged file does not count against its own mending.
   */
  async withRoom<T>(
    sender: Sender,
    uploads: Upload | Upload[],
    take: (quotas: Quota[]) => Promise<T>,
  ): Promise<T> {
    const all = [uploads].flat()
    const quotas = await this.quotasFor(sender.caller, all[0] as Upload)
    const credit = quotas.length > 0 ? await roomToMend(this.#store, all) : 0
    const credited = quotas.map((quota) => ({ ...quota, credit }))
    return this.#history.withRoom(() => take(credited), sender.onGaveWay)
  }

  /** Every cap that an upload counts against. */
  async quotasFor(
    caller: Caller,
    { owner, invitation }: Pick<Upload, 'owner' | 'invitation'>,
  ): Promise<Quota[]> {
    const { tokens, links } = this.#accounts
    const quotas: Quota[] = []
    if (invitation) {
      const bytes = (caller.link ?? (await links.get(invitation)))?.maxSize
      if (bytes) quotas.push({ bytes, invitation })
    }
    if (owner) {
      const given = owner === caller.user ? caller.quota : undefined
      const bytes = given ?? (await tokens.quotaOf(owner)) ?? this.#limits.userQuota
      if (bytes) quotas.push({ bytes, owner })
    }
    if (this.#limits.quota) quotas.push({ bytes: this.#limits.quota })
    return quotas
  }
}
