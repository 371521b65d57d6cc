import { createHash, randomBytes } from 'node:crypto'
import { TAG_LENGTH } from '../../protocol/handover.js'
import { checkMetadata, pathIn } from '../../protocol/metadata.js'
import { isProblem, Problem, readOnly } from '../../protocol/problems.js'
import { formatSize } from '../../protocol/text.js'
import type { Quota } from '../../storage/quota.js'
import type { Store } from '../../storage/store.js'
import { nameOf, newUpload, reservedSizeOf, type Upload, withChanges } from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'
import { hasExpired, type Links, linkExpired } from '../access/links.js'
import type { Users } from '../access/users.js'
import { roomToMend } from '../damage/mending.js'
import type { History } from '../history/history.js'
import type { Hooks } from '../hooks/hooks.js'
import { freeName, placeFor } from '../invitations/naming.js'
import { type InvitationRoom, roomOf } from '../invitations/room.js'
import type { Submissions } from '../invitations/submissions.js'
import type { Settings } from '../options.js'
import type { Sender } from './inputs.js'
import type { Lifecycle } from './lifecycle.js'

type Limits = Pick<Settings, 'maxSize' | 'quota' | 'userQuota'>

interface Dependencies {
  settings: Limits
  store: Store
  hooks: Hooks
  history: History
  gate: { users: Users; links: Links }
  submissions: Submissions
  room: InvitationRoom
  lifecycle: Lifecycle
}

/** A random id; or, given `key`, one that this caller gets again for the same key. In a submission it starts with that one's tag. */
export function newId({ user, link, submission }: Caller, key?: string): string {
  const source = (): string => JSON.stringify([user, submission ?? link?.id, key])
  const id =
    key === undefined ? randomBytes(16).toString('hex') : createHash('sha256').update(source()).digest('hex')
  return ((submission?.slice(-TAG_LENGTH) ?? '') + id).slice(0, 32)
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
  /** Each throws for a name that a later step could not handle. */
  readonly nameChecks: ((name: string) => void)[] = []

  constructor(private readonly deps: Dependencies) {}

  /** Returns the upload as it is to be created. The hook may have changed its metadata. */
  async admit(sender: Sender, id: string, fields: Partial<Upload>): Promise<Upload> {
    const { store, hooks, submissions } = this.deps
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
    const { upload, headers } = await hooks.preCreate(draft, sender.request)
    sender.onHookHeaders?.(headers)
    const path = pathIn(upload.metadata)
    const sent = path ?? nameOf(upload)
    const name = link ? await placeFor(submissions, sender.caller, upload, sent) : sent
    // For everybody, or a stranger's file could pass for one that the store offers.
    if (store.isReadOnly?.(name)) throw readOnly(name)
    for (const check of this.nameChecks) check(name)
    const free = link ? await freeName(store, upload, name) : name
    return withChanges(upload, { name: free === sent ? path : free })
  }

  checkSize(size: number): void {
    const { maxSize } = this.deps.settings
    if (size > maxSize)
      throw new Problem('too_large', `The file is larger than this server's limit of ${formatSize(maxSize)}.`)
  }

  /**
   * Runs `take`, which takes room for one sender's uploads within the quotas that it is given. Retired versions and
   * abandoned uploads give way to them, and a damaged file does not count against its own mending.
   */
  async withRoom<T>(
    sender: Sender,
    uploads: Upload | Upload[],
    take: (quotas: Quota[]) => Promise<T>,
  ): Promise<T> {
    const { store, history, room, lifecycle } = this.deps
    const { link, submission } = sender.caller
    const all = [uploads].flat()
    const quotas = await this.quotasFor(sender.caller, all[0] as Upload)
    const credit = quotas.length > 0 ? await roomToMend(store, all) : 0
    const credited = quotas.map((quota) => ({ ...quota, credit: credit + (quota.credit ?? 0) }))
    const attempt = (): Promise<T> => history.withRoom(() => take(credited), sender.onGaveWay)
    return attempt().catch(async (error: unknown) => {
      if (!link || !isProblem(error, 'too_large')) throw error
      // Others of the sender's files may have made the room meanwhile, so it is tried again either way.
      await room.reclaim(link, submission, roomOf(all), (lease) => lifecycle.terminate(lease))
      return attempt()
    })
  }

  /** The size that `upload`, or a new one, can reach. What its owner's quota leaves is not a guest's business. */
  async largestFor(caller: Caller, upload?: Upload): Promise<number> {
    const { room, settings } = this.deps
    const { link, user } = caller
    if (link?.kind === 'share') return settings.maxSize
    const left = link
      ? (await room.useOf(link)).left
      : await this.quotaLeft(caller, upload ? upload.owner : user)
    return Math.min(settings.maxSize, left + (upload ? reservedSizeOf(upload) : 0))
  }

  /** What the quotas of `owner` and of the server leave. History gives way, so it does not count. */
  async quotaLeft(caller: Caller, owner: string | null): Promise<number> {
    const { store } = this.deps
    let left = Number.POSITIVE_INFINITY
    for (const quota of await this.quotasFor(caller, { owner })) {
      const all = await store.usage(quota)
      const retired = await store.usage({ ...quota, isRetired: true })
      left = Math.min(left, Math.max(0, quota.bytes - all.content + retired.content))
    }
    return left
  }

  /** Every cap that an upload counts against. */
  async quotasFor(
    caller: Caller,
    { owner, invitation }: Pick<Upload, 'owner' | 'invitation'>,
  ): Promise<Quota[]> {
    const { settings, gate, room } = this.deps
    const quotas: Quota[] = []
    const link = invitation ? (caller.link ?? (await gate.links.get(invitation))) : undefined
    const ofLink = link && (await room.quotaOf(link))
    if (ofLink) quotas.push(ofLink)
    if (owner) {
      const given = owner === caller.user ? caller.quota : undefined
      const bytes = given ?? (await gate.users.quotaOf(owner)) ?? settings.userQuota
      if (bytes) quotas.push({ bytes, owner })
    }
    if (settings.quota) quotas.push({ bytes: settings.quota })
    return quotas
  }
}
