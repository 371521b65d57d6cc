/**
 * Brings a folder on the server in line with a local one. It walks the folder beside the server's listing, and sends what
 * differs. If a mirror runs out of room, `Overflow` may delete early and send the rest. Otherwise old versions and surplus
 * names are removed last, and only if nothing has failed.
 */

import { freeBehind } from '../../../platform/tuning/free-chunks.js'
import type { Metadata } from '../../../protocol/metadata.js'
import { isOwn, namesIn } from '../../../protocol/names.js'
import { printable, quoted } from '../../../protocol/text.js'
import type { TreeEntry } from '../../../protocol/tree.js'
import { MiB } from '../../../protocol/wire.js'
import { askJson, fetchRecord, recordUrl, shownUrl } from '../../api/requests.js'
import { hasStatus, LocalFileError, ServerError, UsageError, unlessGone } from '../../errors.js'
import { term } from '../../terms.js'
import { costOf, type Transfer } from '../../transfer/transfer.js'
import type { FolderReport, TransferResult, UploadFolderOptions } from '../../types.js'
import { uploadFile } from '../../upload/file.js'
import { metadataFor } from '../../upload/job.js'
import type { TusServer } from '../../upload/tus-server.js'
import { batchBody } from '../batch/body.js'
import { BatchSender } from '../batch/sender.js'
import type { UploadCodec } from '../codec/codec.js'
import { distinctionsOf } from '../exclusions.js'
import { readLarge } from '../hashing.js'
import { type Counterpart, entryOf, type Item } from '../item.js'
import { type Executor, FolderJob, type Started } from '../job.js'
import type { Capacity } from '../lane.js'
import { localTree } from '../local-tree.js'
import { nothing } from '../pairs.js'
import { only, type RemoteTree, remoteTree } from '../remote-tree.js'
import { readOutgoing } from './outgoing.js'
import { Overflow } from './overflow.js'
import { Pruner } from './pruner.js'
import { Renewals } from './renewals.js'

interface UploadEnds {
  target: TusServer
  folder: string
  /** Goes before each file's relative path to make its name. */
  prefix: string
  metadata: Metadata
}

export class FolderUpload implements Executor {
  readonly #job: FolderJob
  readonly #sender: BatchSender | undefined
  readonly #overflow: Overflow
  /** An exclusion may name the stored file and not the local one. */
  readonly #tellsApart: (stored: string, local: string) => boolean
  /** Set if the run deletes anything. */
  #pruner: Pruner | undefined
  #renewals: Renewals | undefined
  #expiry: ServerError | undefined
  #guestFiles = 0

  constructor(
    started: Started,
    private readonly upload: UploadEnds,
    private readonly options: UploadFolderOptions,
    private readonly codec: UploadCodec,
  ) {
    const { root } = upload.target
    this.#job = new FolderJob(started, options, codec, 'up')
    this.#tellsApart = distinctionsOf(options.exclude)
    this.#overflow = new Overflow(started.call.settings.stateDir, `${root} ${upload.prefix}`)
    this.#sender = root && new BatchSender(started.pool, root, upload.metadata, started.throttle.rate)
  }

  async run(): Promise<FolderReport> {
    const job = this.#job
    const { folder, prefix, target } = this.upload
    const prunes = this.options.delete || this.options.keep !== undefined
    const pages = localTree(folder, job.isExcluded, this.options.links ?? false)
    const [first, tree] = await Promise.all([pages.next(), this.#listRemote(prunes)])
    if (this.#sender && tree) this.#sender.isAvailable = tree.hasBatches
    if (prunes && tree)
      this.#pruner = new Pruner(job.call, target.root as URL, tree, job.report, this.options)
    // A sender who cannot list is not told whether files expire.
    if (target.root && (tree?.expires ?? true) && !this.options.dryRun)
      this.#renewals = new Renewals(job, target.root)
    const ends = job.endsOf({ folder, root: target.root, prefix, tree })
    const objection = await this.codec.objection(ends, (entry) => isOwn(entry, tree?.user ?? null))
    if (objection && this.options.delete) throw objection
    if (objection) job.call.warn('limited', objection.message)
    const { kinship } = this.#overflow
    if (tree && !this.options.dryRun) await kinship.begin(tree)

    async function* local(): ReturnType<typeof localTree> {
      yield first.value ?? []
      yield* pages
    }
    const names = tree
      ? namesIn(
          only(tree.entries, (entry) => this.#isOurs(entry, tree)),
          tree.user,
        )
      : nothing()
    const work = async (): Promise<void> => {
      await job.execute(this.codec.pairUp(local(), names, prefix), this)
      await this.#renewals?.flush()
      await kinship.settle({ isPruned: false })
      while (this.#pruner && this.#overflow.refusal)
        await job.execute(await this.#overflow.makeRoom(job, this.#pruner, target.root as URL, prefix), this)
      if (this.#expiry) throw this.#expiry
      if (this.#pruner) await this.#prune(this.#pruner)
      if (this.options.delete && job.guard.isSourceSound) await kinship.settle({ isPruned: true })
    }
    try {
      await job.between(ends, work, { onNewMode: prunes ? 'copy' : tree?.hasBatches ? 'set-mode' : 'keep' })
    } finally {
      await Promise.all([this.#pruner?.close(), this.#overflow.close()])
    }
    return job.report.result
  }

  async begin(item: Item): Promise<boolean> {
    const { report, guard } = this.#job
    const { action, path, local, remote, name } = item
    if (local && remote && action !== 'leave-out') this.#overflow.kinship.has(remote)
    if (action === 'unreadable') report.fail(name, local?.error)
    else if (action === 'delete') await this.#noteSurplus(item)
    else if (action === 'keep') await this.#finish(item)
    else if (action === 'leave-out') {
      guard.spare(path)
      const isLink = local?.kind === 'link'
      report.ignore(
        item.file,
        isLink
          ? `a symbolic link, which is not followed. ${term('links')} carries it`
          : 'neither a file nor a folder',
      )
    } else return name !== ''
    return false
  }

  capacity(): Capacity {
    return this.#sender?.capacity() ?? { files: 100, bytes: MiB }
  }

  async batch(items: Item[], transfer: Transfer): Promise<Item[]> {
    const left: Item[] = []
    const copies: Item[] = []
    for (const item of await this.#job.compareBatch(items, transfer)) {
      if (item.action === 'keep') await this.#finish(item)
      else (item.action === 'copy' && this.#fitsBatch(item) ? copies : left).push(item)
    }
    const refusal = this.#expiry ?? this.#overflow.refusal
    if (refusal) await this.#putOff(copies, refusal)
    else await this.#sendBatch(copies, transfer).catch((error: unknown) => this.#putOff(copies, error))
    return [...left, ...copies.filter(({ isDone }) => !isDone)]
  }

  async single(item: Item, transfer: Transfer): Promise<void> {
    await this.#job.compare(item, transfer)
    if (item.action === 'set-mode') {
      const root = this.upload.target.root as URL
      const url = recordUrl({ root, id: entryOf(item).id })
      await askJson(transfer.call, root, url, 'PATCH', { executable: item.local?.executable })
    }
    if (item.action !== 'copy') return this.#finish(item)
    if (this.#isCarried(item))
      await this.#sendOne(item, transfer).catch((error: unknown) => this.#putOff([item], error))
  }

  async rehearse(item: Item): Promise<void> {
    const { action, name, size, remote } = item
    if (action !== 'copy') return this.#finish(item)
    if (!this.#isCarried(item)) return
    this.#job.report.change({ action: 'upload', name, size })
    if (remote) await this.#pruner?.keepOnly(remote, undefined)
  }

  async #listRemote(prunes: boolean): Promise<RemoteTree | undefined> {
    const { call } = this.#job
    const { target, prefix } = this.upload
    if (prunes && !target.root)
      throw new UsageError(
        `${term(this.options.delete ? 'delete' : 'keep')} needs a Longhaul server: tus cannot list files.`,
      )
    if (this.options.delete && prefix === '')
      throw new UsageError(`${term('delete')} needs a folder with a name. Give it one with ${term('name')}.`)
    if (!target.root) return undefined
    return remoteTree(call, { root: target.root, prefix }).catch((error: unknown) => {
      if (!hasStatus(error, 403) || prunes) throw error
      if (!call.submission)
        call.notice('limited', 'This token or link cannot list files, so none is skipped as already there.')
      return undefined
    })
  }

  /** An admin sees other people's files too, and what a guest has sent may be the only copy. */
  #isOurs(entry: TreeEntry, { user }: RemoteTree): boolean {
    const path = this.codec.localPath(entry.name.slice(this.upload.prefix.length), entry.kind)
    if (entry.owner !== user) return false
    if (this.#job.isExcluded(path)) {
      if (isOwn(entry, user)) this.#overflow.kinship.lacks(entry, 'spared')
      return false
    }
    if (entry.invitation) this.#guestFiles++
    return isOwn(entry, user)
  }

  async #noteSurplus(item: Item): Promise<void> {
    const { path, name, remote } = item
    if (!remote) return
    const stored = name.slice(this.upload.prefix.length)
    const isSpared =
      this.#job.guard.isSpared(path) || (this.#job.isExcluded(stored) && this.#tellsApart(stored, path))
    this.#overflow.kinship.lacks(remote.entry, isSpared ? 'spared' : 'surplus')
    if (isSpared) return
    if (this.options.delete) {
      await this.#pruner?.addSurplus(remote)
      return this.codec.abandon(item)
    }
    this.codec.leftOver(item)
    if (remote.entry.state === 'ready') await this.#pruner?.keepOnly(remote, remote.entry.id)
  }

  /** Requests of a fixed size leave batches only what cannot go by tus. */
  #fitsBatch({ local }: Item): boolean {
    return this.#sender?.isAvailable === true && !(local?.kind === 'file' && this.upload.target.chunkSize)
  }

  /** Only batches carry links and empty folders. One that is left out is reported. */
  #isCarried({ local, file }: Item): boolean {
    if (local?.kind === 'file' || this.#sender?.isAvailable) return true
    const what = local?.kind === 'link' ? 'a symbolic link' : 'an empty folder'
    this.#job.report.ignore(file, `${what}, which this server cannot keep`)
    return false
  }

  /** An invitation that expires takes nothing new, but the large files that have begun may finish. A mirror can make room. */
  async #putOff(items: Item[], error: unknown): Promise<void> {
    const lacksRoom = hasStatus(error, 507) && this.#pruner !== undefined
    if (lacksRoom) this.#overflow.refusal = error
    else if (hasStatus(error, 410) && error.code === 'link_expired') this.#expiry = error
    else throw error
    for (const item of items.filter(({ isDone }) => !isDone)) {
      if (lacksRoom) await this.#overflow.add(item)
      this.#job.done(item)
    }
  }

  /** Those that are not done afterwards must go one by one. */
  async #sendBatch(items: Item[], transfer: Transfer): Promise<void> {
    const outgoing = await readOutgoing(items, this.codec, this.options.checksum)
    const outcomes =
      (await this.#sender?.send(transfer.call, outgoing, batchBody.bind(undefined, transfer))) ?? []
    freeBehind(outgoing.map(({ content }) => content))
    transfer.gauge.reset(0)
    for (const [index, { item, sha256, sent }] of outgoing.entries()) {
      const outcome = outcomes[index]
      if (outcome && 'id' in outcome) {
        if (outcome.name !== undefined) this.#pruner?.protect(outcome.id)
        await this.#finish(item, { id: outcome.id, sha256 }, sent ?? item.size)
      } else if (outcome)
        this.#job.fail(item, new ServerError(outcome.status, outcome.code, printable(outcome.detail)))
    }
  }

  async #sendOne(item: Item, transfer: Transfer): Promise<void> {
    const { target, metadata } = this.upload
    const { name, file, local, remote } = item
    const { checksum } = this.options
    if (local?.kind !== 'file')
      throw new LocalFileError('unreadable', file, `${quoted(file)} could not be sent. Run this again.`)
    if (checksum) await readLarge(item, transfer.call)
    const result = await uploadFile(
      {
        ...transfer,
        target,
        name,
        metadata: metadataFor(name, metadata),
        likelySha256: item.sha256,
        isNewName: !remote,
        checksum,
      },
      file,
      this.codec.sealer,
    )
    const id = result.id as string
    this.codec.remember(item, { id, sha256: result.sha256 })
    if (this.#pruner) {
      const record = await fetchRecord(transfer.call, { root: target.root as URL, id }).catch(unlessGone)
      if (record?.name !== name) this.#pruner.protect(id)
      if (remote) await this.#pruner.keepOnly(remote, id)
    }
    transfer.gauge.reset(0)
    this.#job.done(item, result)
  }

  /** Without `sent`, the item was there already. */
  async #finish(item: Item, stored?: Counterpart, sent?: number): Promise<void> {
    const { name, size, local, remote } = item
    const { id, sha256 } = stored ?? item.counterpart ?? (entryOf(item) as Counterpart)
    if (stored && local?.kind === 'file') this.codec.remember(item, stored)
    if (remote) {
      await this.#pruner?.keepOnly(remote, id)
      await this.codec.abandon(item)
    }
    const skipped = sent === undefined
    if (skipped) await this.#renewals?.add(id, { name, createdAt: remote?.entry.createdAt })
    const result: TransferResult = {
      id,
      url: shownUrl(this.upload.target.root as URL, id),
      name,
      size,
      sha256,
      verified: true,
      resumedFrom: skipped ? size : 0,
      skipped,
      ...costOf(skipped ? 0 : size, sent ?? 0),
    }
    this.#job.done(item, local?.kind === 'file' ? result : undefined)
  }

  async #prune(pruner: Pruner): Promise<void> {
    const { call, guard } = this.#job
    const { folder, prefix } = this.upload
    if (pruner.hasWork && guard.mayBegin(folder)) {
      await pruner.removeSuperseded()
      await pruner.removeSurplus(guard)
    }
    const wayBack = await pruner.conclude(prefix)
    const most = guard.ifMost(pruner.removedFiles, prefix, this.options.dryRun)
    if (most) call.warn('limited', [most, wayBack].filter(Boolean).join(' '))
    else if (wayBack) call.notice('limited', wayBack)
    guard.end(prefix)
    if (this.#guestFiles > 0 && this.options.delete)
      call.warn(
        'ignored',
        `Kept what came into ${quoted(prefix)} through an invitation. ${term('remove()')} deletes it.`,
      )
  }
}
