/**
 * Brings a local folder in line with one on the server. A mirror first checks that the target looks like the right folder.
 * Then the listing is walked beside the local files, and what differs is fetched. Links, and files that need something moved
 * out of their way, wait until the walk is over. Surplus files are deleted last.
 */

import { chmod, lstat, rm, stat } from 'node:fs/promises'
import { makeDirectory } from '../../../platform/durable.js'
import { modeFor, savedIdentity } from '../../../platform/file-facts.js'
import { isScratch, SIDE_SUFFIXES, sideStem } from '../../../platform/local-names.js'
import { type Named, olderVersionsIn } from '../../../protocol/names.js'
import { quoted } from '../../../protocol/text.js'
import type { TreeEntry } from '../../../protocol/tree.js'
import { MiB } from '../../../protocol/wire.js'
import { isHistoryWhole } from '../../api/history.js'
import { fetchRecord, shownUrl } from '../../api/requests.js'
import { inTheWay, saveAs } from '../../download/file.js'
import { remoteOf } from '../../download/remote.js'
import { explainLocal, IntegrityError, LocalFileError, LonghaulError, ServerError } from '../../errors.js'
import { term } from '../../terms.js'
import { costOf, type Transfer } from '../../transfer/transfer.js'
import type { DownloadFolderOptions, FolderReport } from '../../types.js'
import { fetchBatch } from '../batch/fetcher.js'
import { isTakenFrom } from '../choice.js'
import type { DownloadCodec, Ends } from '../codec/codec.js'
import { fileThread } from '../file-thread.js'
import { entryOf, type Item } from '../item.js'
import { type Executor, FolderJob, type Started } from '../job.js'
import type { Capacity } from '../lane.js'
import { joinerTo } from '../local-tree.js'
import {
  existingTree,
  hashPublished,
  namelessError,
  type RemoteFolder,
  type RemoteTree,
} from '../remote-tree.js'
import { Spool } from '../spool.js'
import { LinkRestorer } from './link-restorer.js'
import { deleteSurplus, type Surplus } from './local-surplus.js'
import { checkMirrorTarget, rememberTarget } from './mirror-target.js'
import { Placement } from './placement.js'
import { Survey } from './survey.js'

const CAPACITY = { files: 400, bytes: 3 * MiB }
const SUFFIXES = Object.values(SIDE_SUFFIXES)

interface Download extends RemoteFolder {
  folder: string
  /** The folder's name is not the user's choice. */
  isNamedByLink: boolean
}

export class FolderDownload implements Executor {
  readonly #job: FolderJob
  readonly #mayReplace: boolean
  readonly #survey: Survey
  readonly #placement: Placement
  readonly #links: LinkRestorer
  readonly #surplus = new Spool<Surplus>()
  /** What waits until the walk is over and the rest is in place, with the path that it goes to. Links are among it. */
  readonly #postponed: { item: Item; path: string }[] = []
  #hasBatches = false

  constructor(
    started: Started,
    private readonly download: Download,
    private readonly options: DownloadFolderOptions,
    private readonly codec: DownloadCodec,
  ) {
    this.#job = new FolderJob(started, options, codec, 'down')
    this.#mayReplace = Boolean(options.force || options.delete)
    this.#survey = new Survey(this.#job, download, options, codec)
    this.#links = new LinkRestorer(download.root, this.#mayReplace)
    this.#placement = new Placement(download.folder, this.#job.isExcluded, {
      ...options,
      force: this.#mayReplace,
    })
  }

  async run(): Promise<FolderReport> {
    const job = this.#job
    const { folder, root, prefix } = this.download
    fileThread.warmUp()
    const isWhole = await isHistoryWhole(job.call, prefix)
    const tree = await existingTree(job.call, this.download)
    const ends = job.endsOf({ folder, root, prefix, tree })
    const nameless = namelessError(tree, prefix)
    this.#hasBatches = tree.hasBatches
    const isThere = await stat(folder).then(Boolean, () => false)
    if (isThere && this.options.delete) await this.#checkMirror(ends, nameless, isWhole)
    if (nameless) job.call.warn('unverified', nameless.message)
    if (!this.options.dryRun) {
      await makeDirectory(folder).catch((error: unknown) =>
        Promise.reject(explainLocal(error, 'write', folder)),
      )
      if (!isThere) await rememberTarget(job.call.settings.stateDir, folder)
    }
    const work = async (): Promise<void> => {
      await job.execute(this.#survey.pairs(tree, isThere), this)
      await this.#finishPostponed()
      await this.#deleteSurplus()
    }
    await job.between(ends, work).finally(() => this.#surplus.close())
    const { files, skipped } = job.report.result.totals
    if (isThere && !this.options.dryRun && files + skipped > 0)
      await rememberTarget(job.call.settings.stateDir, folder)
    return job.report.result
  }

  async begin(item: Item): Promise<boolean> {
    const { report, guard } = this.#job
    const { action, local, remote } = item
    const refusal = remote && (action === 'damaged' ? damageTo(remote) : this.codec.refusal(remote.entry))
    if (action === 'unreadable') {
      if (this.options.delete && !guard.isSpared(item.path)) report.fail(item.path, local?.error)
    } else if (action === 'leave-out') {
      guard.spare(item.path)
      report.ignore(item.name, `a symbolic link. ${term('links')} restores it`)
    } else if (action === 'delete') await this.#noteSurplus(item)
    else if (refusal) this.#job.fail(item, refusal)
    else return this.#place(item)
    return false
  }

  capacity(): Capacity {
    return { ...CAPACITY, bytes: Math.min(CAPACITY.bytes, 4 * this.#job.compression.advise().limit) }
  }

  async batch(items: Item[], transfer: Transfer): Promise<Item[]> {
    const open = await this.#job.compareBatch(items, transfer)
    const copies = open.filter(({ action }) => action === 'copy')
    await hashPublished(transfer.call, this.download.root, copies.map(entryOf))
    for (const item of open) if (item.action === 'keep') this.#report(item)
    const fitsBatch = (item: Item): boolean =>
      !entryOf(item).kind &&
      entryOf(item).state === 'ready' &&
      (!item.local || (this.#mayReplace && item.local.kind === 'file'))
    const wanted = this.#hasBatches ? copies.filter(fitsBatch) : []
    if (wanted.length > 0) await this.#fetchBatch(wanted, transfer)
    return open.filter(({ isDone }) => !isDone)
  }

  async single(item: Item, transfer: Transfer): Promise<void> {
    await this.#job.compare(item, transfer)
    if (item.action === 'set-mode')
      await stat(item.file)
        .then(({ mode }) => chmod(item.file, modeFor(true, mode)))
        .catch(() => {})
    if (item.action !== 'copy') this.#report(item)
    else if (!(await this.#waitsForItsWay(item))) await this.#fetchOne(item, transfer)
  }

  async rehearse(item: Item): Promise<void> {
    if (item.action !== 'copy') this.#report(item)
    else if (!(await this.#waitsForItsWay(item))) await this.#describe(item)
  }

  /** Throws unless it is safe to delete and replace what the folder has. */
  async #checkMirror(
    ends: Ends,
    nameless: IntegrityError | undefined,
    isHistoryWhole: boolean,
  ): Promise<void> {
    const job = this.#job
    const objection = await this.codec.objection(
      ends,
      isTakenFrom(ends.tree as RemoteTree, this.options.allOwners),
    )
    if (objection) throw objection
    if (this.options.force) return
    const way = `Nothing was changed: leave out ${term('delete')}, or add ${term('force')}.`
    if (nameless) throw new IntegrityError(nameless.code, `${nameless.message} ${way}`)
    if (!isHistoryWhole)
      throw new LonghaulError(
        'nothing_deleted',
        `${term('delete')} could remove files that the history has lost. ${way}`,
      )
    await checkMirrorTarget(job, ends.folder, this.download.isNamedByLink, () => this.#survey.preview())
  }

  async #noteSurplus({ path, file, local }: Item): Promise<void> {
    const { delete: deletes, dryRun } = this.options
    if (deletes && !this.#job.guard.isSpared(path)) await this.#surplus.add({ path, size: local?.size ?? 0 })
    else if (!deletes && !dryRun && isScratch(path) && local?.kind === 'file')
      await rm(file, { force: true }).catch(() => {})
  }

  /** Finds the item's place on this disk. Returns true if it needs a worker now. */
  async #place(item: Item): Promise<boolean> {
    const { kind } = entryOf(item)
    // A file that is named like a folder is saved inside it.
    const path = await this.#placement.place(
      kind !== 'folder' && /(^|\/)$/.test(item.path) ? `${item.path}_` : item.path,
    )
    if (path !== item.path) item.file = joinerTo(this.download.folder)(path)
    // A file that is named like another's `.part` waits until that one is done.
    if (path !== item.path || kind === 'link' || SUFFIXES.some((suffix) => path.endsWith(suffix)))
      this.#postponed.push({ item, path })
    else if (item.action === 'keep') this.#report(item)
    else return true
    return false
  }

  /** Moving something aside now would confuse the walk, so an item that needs that is postponed. */
  async #waitsForItsWay(item: Item): Promise<boolean> {
    const obstacle = await this.#placement.obstacleTo(item.path, entryOf(item).kind ?? 'file')
    if (obstacle) this.#postponed.push({ item, path: item.path })
    return obstacle !== undefined
  }

  /** `share` is how much of it came on the wire, and undefined if it was here already. */
  #report(item: Item, share?: number, size: number = item.local?.size ?? 0): void {
    const { id, name, sha256 } = entryOf(item)
    const skipped = share === undefined
    this.#job.done(item, {
      id,
      url: shownUrl(this.download.root, id),
      name,
      size,
      sha256: sha256 as string,
      verified: true,
      resumedFrom: skipped ? size : 0,
      skipped,
      path: item.file,
      ...costOf(skipped ? 0 : size, Math.ceil(size * (share ?? 0))),
    })
  }

  /** Those that are not done afterwards must be fetched one by one. */
  async #fetchBatch(items: Item[], transfer: Transfer): Promise<void> {
    const { folder, root } = this.download
    const fetched = await fetchBatch(transfer, root, items, entryOf)
    const { arrived, bytes } = await this.codec.decode(fetched.arrived, fetched.bytes, (item, error) =>
      this.#job.fail(item, error),
    )
    const files = arrived.map(({ item, start, size }) => {
      const { modified, executable = false } = entryOf(item)
      return { path: item.path, start, size, modified, executable, mayReplace: item.local !== undefined }
    })
    const saved = await fileThread
      .call('save', { root: folder, files, bytes }, [bytes.buffer as ArrayBuffer])
      .catch((error: unknown) => {
        throw explainLocal(error, 'write', folder)
      })
    transfer.gauge.reset(0)
    for (const [index, { item, size }] of arrived.entries()) {
      if (!saved[index]) continue
      this.#remember(item, saved[index].identity, entryOf(item).sha256 as string)
      this.#report(item, fetched.share, size)
    }
  }

  #remember(item: Item, identity: string | undefined, sha256: string): void {
    item.identity = identity
    this.codec.remember(item, { id: entryOf(item).id, sha256 })
  }

  async #finishPostponed(): Promise<void> {
    const job = this.#job
    const renamed = this.#renamedPaths()
    // Where making names safe makes two alike, the one that was not changed has the path.
    const owned = new Set<string>()
    if (renamed.size > 0)
      for await (const path of this.#survey.storedPaths()) if (renamed.has(path)) owned.add(path)
    // Links come last, so that nothing is ever written through one.
    const isLink = (item: Item): boolean => entryOf(item).kind === 'link'
    this.#postponed.sort((a, b) => Number(isLink(a.item)) - Number(isLink(b.item)))
    for (const { item } of this.#postponed) if (isLink(item)) this.#links.expect(item)
    for (const { item, path } of this.#postponed) {
      await job.attempt(item, job.call, async (_item, transfer) => {
        const { id, name, kind = 'file' } = entryOf(item)
        if (path !== item.path && kind !== 'folder') {
          const clash = `${quoted(name)} would replace another file of the folder. Download it by its id, ${id}.`
          if (owned.has(path)) throw new LocalFileError('in_the_way', item.file, clash)
          owned.add(path)
          job.call.warn('renamed', `Saving ${quoted(name)} as ${quoted(item.file)}.`)
        }
        await this.#placement.clearTheWay(job.call, path, kind).catch((error: unknown) => {
          throw explainLocal(error, 'write', item.file)
        })
        await (this.options.dryRun ? this.#describe(item) : this.#fetchOne(item, transfer))
      })
    }
  }

  async #describe(item: Item): Promise<void> {
    const { name, size, kind } = checkFinished(entryOf(item))
    if (kind === 'link' && !(await this.#links.isNeeded(item))) return
    if (!kind && item.local && !this.#mayReplace) throw inTheWay(item.file)
    this.#job.report.change({ action: 'download', name, size })
  }

  async #fetchOne(item: Item, transfer: Transfer): Promise<void> {
    const { root } = this.download
    const { id, name, kind, modified } = checkFinished(entryOf(item))
    const path = item.file
    if (!item.local && kind !== 'folder') await this.#placement.spareExcluded(path)
    if (kind)
      return (kind === 'link' ? this.#links.restore(item, transfer) : makeDirectory(path)).catch(
        (error: unknown) => {
          throw explainLocal(error, 'write', path)
        },
      )
    const remote = remoteOf({
      root,
      id,
      record: { ...(await fetchRecord(transfer.call, { root, id })), name },
    })
    const destination = { path, stem: sideStem(path), force: this.#mayReplace, decrypt: this.codec.decrypt }
    const result = await saveAs(transfer, remote, destination)
    const stats = await lstat(path, { bigint: true }).catch(() => undefined)
    this.#remember(item, stats && savedIdentity(stats, result.size, modified), result.sha256)
    transfer.gauge.reset(0)
    this.#job.done(item, result)
  }

  async #deleteSurplus(): Promise<void> {
    const { folder, prefix } = this.download
    const count = this.options.delete ? this.#surplus.length + this.#placement.displaced.size : 0
    if (count === 0 || !this.#job.guard.mayBegin(prefix || folder)) return
    await deleteSurplus(this.#job, folder, this.#surplus, {
      placement: this.#placement,
      renamed: this.#renamedPaths(),
      sourcePaths: () => this.#survey.storedPaths(),
    })
  }

  #renamedPaths(): Set<string> {
    return new Set(this.#postponed.filter(({ item, path }) => path !== item.path).map(({ path }) => path))
  }
}

function checkFinished(entry: TreeEntry): TreeEntry {
  if (entry.state !== 'receiving') return entry
  const way = 'Run this again later, or download it by name to follow it.'
  throw new ServerError(409, 'not_finished', `${quoted(entry.name)} is not finished. ${way}`)
}

function damageTo({ name, entry, others }: Named): IntegrityError {
  const older = others.filter(
    ({ owner, invitation }) => owner === entry.owner && invitation === entry.invitation,
  )
  const message = `${quoted(name)} is damaged on the server, and must be uploaded again. ${olderVersionsIn(older)}`
  return new IntegrityError('upload_damaged', message)
}
