/** Has the server read a folder's files again, and reports what a download into a local folder would do. Every file is read. */

import { access, constants } from 'node:fs/promises'
import { safeSegments } from '../../platform/local-names.js'
import { isFinished } from '../../protocol/names.js'
import { quoted } from '../../protocol/text.js'
import type { Paged, TreeEntry } from '../../protocol/tree.js'
import { MiB } from '../../protocol/wire.js'
import { isHistoryWhole } from '../api/history.js'
import { contentUrl } from '../api/requests.js'
import { verify } from '../api/verify.js'
import { explainLocal, IntegrityError } from '../errors.js'
import { SUSPECTS, type Suspects, suspect } from '../remembered.js'
import { term } from '../terms.js'
import type { Transfer } from '../transfer/transfer.js'
import type { Difference, FolderVerification, VerifyFolderOptions } from '../types.js'
import { chosenNames, isTakenFrom } from './choice.js'
import type { DownloadCodec } from './codec/codec.js'
import { entryOf, type Item } from './item.js'
import { type Executor, FolderJob, type Started } from './job.js'
import type { Capacity } from './lane.js'
import { localTree } from './local-tree.js'
import { nothing, type Pair } from './pairs.js'
import { existingTree, namelessError, type RemoteFolder, verifySmall } from './remote-tree.js'

export class FolderVerify implements Executor {
  readonly #job: FolderJob
  readonly #outcome: FolderVerification
  readonly #suspects: Suspects = new Map()
  #hasBatches = false
  #olderVersions = 0

  constructor(
    started: Started,
    private readonly remote: RemoteFolder,
    private readonly options: VerifyFolderOptions,
    private readonly codec: DownloadCodec,
  ) {
    const { concurrency, exclude, links, keepResults, onFailure } = options
    this.#job = new FolderJob(started, { concurrency, exclude, links, keepResults, onFailure }, codec, 'down')
    this.#outcome = {
      verified: true,
      files: 0,
      size: 0,
      differences: [],
      failures: this.#job.report.result.failures,
    }
  }

  async run(): Promise<FolderVerification> {
    const job = this.#job
    const { root, prefix } = this.remote
    const { localFolder, allOwners } = this.options
    await isHistoryWhole(job.call, prefix)
    const tree = await existingTree(job.call, this.remote)
    const ends = job.endsOf({ folder: localFolder ?? '', root, prefix, tree })
    const objection =
      localFolder !== undefined && (await this.codec.objection(ends, isTakenFrom(tree, allOwners)))
    if (objection) throw objection
    const nameless = namelessError(tree, prefix)
    if (nameless) job.report.fail(prefix, nameless)
    this.#hasBatches = tree.hasBatches

    const isWanted = ({ name, kind }: TreeEntry): boolean =>
      !job.isExcluded(this.codec.localPath(name.slice(prefix.length), kind))
    const local = localFolder === undefined ? nothing() : localTree(localFolder, job.isExcluded, ends.links)
    const pairs = reunited(this.codec.pairUp(local, chosenNames(job.call, tree, isWanted, allOwners), prefix))
    try {
      await job.between(ends, () => job.execute(pairs, this), { isTrusted: false, isReadOnly: true })
    } finally {
      if (!(await SUSPECTS.add(job.call.settings.stateDir, this.#suspects)))
        job.call.notice(
          'limited',
          `The differences could not be noted, so give the next upload or download ${term('checksum')}.`,
        )
    }
    if (this.#olderVersions > 0)
      job.call.warn(
        'ignored',
        `Left out the older versions in ${quoted(prefix || '/')}, ${this.#olderVersions} in all. Verify one by its id, or with ${term('asOf')}.`,
      )
    return { ...this.#outcome, verified: this.#outcome.verified && job.report.result.totals.failed === 0 }
  }

  begin(item: Item): boolean {
    const { action, path, local, remote } = item
    if (local?.kind === 'unreadable') this.#job.report.fail(path, local.error)
    else if (action === 'delete') {
      if (local?.kind !== 'folder' || (local.isEmpty && this.#hasBatches)) this.#differs('extra', path)
    } else if (action === 'leave-out') {
      if (local?.kind === 'file') this.#differs('different', path)
    } else if (remote) {
      const { kind, size } = remote.entry
      const refusal = this.codec.refusal(remote.entry)
      this.#olderVersions += remote.others.filter(isFinished).length
      if (!kind)
        Object.assign(this.#outcome, { files: this.#outcome.files + 1, size: this.#outcome.size + size })
      if (!local && this.options.localFolder !== undefined) this.#differs('missing', path)
      if (refusal) this.#job.fail(item, refusal)
      return !refusal && (kind !== 'folder' || action === 'damaged')
    }
    return false
  }

  capacity(): Capacity {
    return { files: 400, bytes: 4 * MiB }
  }

  async batch(items: Item[], transfer: Transfer): Promise<Item[]> {
    const asked = this.#hasBatches ? items.map(entryOf) : []
    const [intact, open] = await Promise.all([
      verifySmall(transfer.call, this.remote.root, asked),
      this.#job.compareBatch(items, transfer),
    ])
    for (const item of open) {
      if (!intact.has(entryOf(item).id) || item.action === 'compare' || item.action === 'damaged') continue
      this.#conclude(item)
      this.#job.done(item)
    }
    return open.filter(({ isDone }) => !isDone)
  }

  async single(item: Item, transfer: Transfer): Promise<void> {
    const entry = entryOf(item)
    const [stored, compared] = await Promise.allSettled([
      verify(transfer, contentUrl({ root: this.remote.root, id: entry.id }).href),
      this.#job.compare(item, transfer),
    ])
    if (stored.status === 'rejected') {
      if (!(stored.reason instanceof IntegrityError)) throw stored.reason
      this.#differs('damaged', item.path)
    } else if (compared.status === 'rejected') throw compared.reason
    else if (entry.damaged) {
      // It has proved whole again.
      Object.assign(entry, { damaged: undefined, state: 'ready' })
      item.action = this.#job.actionFor(item)
      await this.#job.compare(item, transfer)
    }
    if (item.action === 'copy' && item.local?.kind === 'file') await checkReadable(item.file)
    this.#conclude(item)
  }

  #conclude({ action, path, local }: Item): void {
    if (!local || (action !== 'copy' && action !== 'set-mode')) return
    this.#differs('different', path)
    if (action === 'copy' && local.kind === 'file') suspect(this.#suspects, local.identity)
  }

  #differs(kind: Difference['kind'], path: string): void {
    const difference = { kind, path }
    this.#outcome.verified = false
    if (this.options.keepResults !== false) this.#outcome.differences.push(difference)
    this.options.onDifference?.(difference)
  }
}

/** A file that cannot be read is not known to differ. */
async function checkReadable(path: string): Promise<void> {
  await access(path, constants.R_OK).catch((error: unknown) => {
    throw explainLocal(error, 'read', path)
  })
}

/** Pairs a name that a download had to change with the local file that it became. */
async function* reunited(pages: Paged<Pair>): AsyncGenerator<Pair[]> {
  const renamed: [saved: string, pair: Pair][] = []
  const strays = new Map<string, Pair>()
  const isPlain = (pair: Pair): boolean => {
    const { path, local, remote } = pair
    const saved = local || remote?.entry.kind ? path : safeSegments(path).join('/')
    if (saved !== path) renamed.push([saved, pair])
    else if (!remote && local?.kind === 'file' && /[_~]/.test(path)) strays.set(path, pair)
    else return true
    return false
  }
  for await (const pairs of pages) yield pairs.filter(isPlain)
  yield renamed.map(([saved, pair]) => {
    const stray = strays.get(saved)
    strays.delete(saved)
    return { ...pair, ...stray, remote: pair.remote }
  })
  yield [...strays.values()]
}
