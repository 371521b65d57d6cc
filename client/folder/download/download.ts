import { chmod, lstat, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { makeDirectory } from '../../../platform/durable.js'
import { modeFor, savedIdentity } from '../../../platform/file-facts.js'
import { isScratch, SIDE_SUFFIXES, sideStem } from '../../../platform/local-names.js'
import { isEncrypted, plainName } from '../../../protocol/age.js'
import { quoted } from '../../../protocol/text.js'
import { isWhole, type Named, type Runs, type TreeEntry } from '../../../protocol/tree.js'
import { MiB } from '../../../protocol/wire.js'
import { awaitSha256, fetchRecord, shownUrl } from '../../api/requests.js'
import { inTheWay, saveAs } from '../../download/file.js'
import { remoteOf } from '../../download/remote.js'
import type { Decryptor } from '../../encryption/index.js'
import { explainLocal, IntegrityError, LocalFileError, ServerError } from '../../errors.js'
import type { Call } from '../../http/call.js'
import { costOf, type Transfer } from '../../transfer/transfer.js'
import type { DownloadFolderOptions, FolderReport } from '../../types.js'
import { fetchBatch } from '../batch/fetcher.js'
import { chosenNames } from '../choice.js'
import { fileThread } from '../file-thread.js'
import { readLarge, readSmall } from '../hashing.js'
import { entryOf, type FolderJob, type Item } from '../job.js'
import { joinerTo, localTree } from '../local-tree.js'
import { march, marchEncrypted, nothing, type Pair } from '../march.js'
import { existingTree, type RemoteFolder, type RemoteTree, verifySmall } from '../remote-tree.js'
import { type Arrived, openBatch } from '../sealed-files.js'
import { Spool } from '../spool.js'
import { DigestCache } from '../state/digest-cache.js'
import { Ledger } from '../state/ledger.js'
import { LinkRestorer } from './link-restorer.js'
import { deleteSurplus, type Surplus } from './local-surplus.js'
import { Placement } from './placement.js'

const CAPACITY = { files: 400, bytes: 3 * MiB }
const SUFFIXES = Object.values(SIDE_SUFFIXES)

export class FolderDownload {
  readonly #job: FolderJob
  readonly #from: RemoteFolder
  readonly #output: string
  readonly #fileAt: (path: string) => string
  readonly #options: DownloadFolderOptions
  readonly #placement: Placement
  readonly #surplus = new Spool<Surplus>()
  /** What waits until the walk is over and the rest is in place, with the path that it goes to. Links are among it. */
  readonly #postponed: { item: Item; path: string }[] = []
  readonly #links: LinkRestorer
  readonly #decryptor: Decryptor | undefined
  #ledger: Ledger | undefined
  #hasBatches = false
  #sourceFiles = 0

  constructor(
    job: FolderJob,
    from: RemoteFolder,
    output: string,
    options: DownloadFolderOptions,
    decryptor?: Decryptor,
  ) {
    this.#job = job
    this.#decryptor = decryptor
    this.#from = from
    this.#output = output
    this.#fileAt = joinerTo(output)
    this.#options = { ...options, force: options.force || options.delete }
    this.#links = new LinkRestorer(job, from.root, this.#options.force)
    this.#placement = new Placement(output, job.isExcluded, this.#options)
  }

  async run(): Promise<FolderReport> {
    const [job, output] = [this.#job, this.#output]
    const { dryRun = false, links = false } = this.#options
    fileThread.warmUp()
    const tree = await existingTree(job.call, this.#from)
    this.#hasBatches = tree.hasBatches
    const isThere = await stat(output).then(
      () => true,
      () => false,
    )
    if (!dryRun)
      await makeDirectory(output).catch((error: unknown) =>
        Promise.reject(explainLocal(error, 'write', output)),
      )
    const { stateDir } = job.call.settings
    if (this.#decryptor)
      this.#ledger = await Ledger.open(stateDir, output, this.#from, { isReadOnly: dryRun })
    else job.cache = await DigestCache.open(stateDir, output, dryRun)
    const mustList = this.#options.delete
    // A write-only folder can still be saved into.
    async function* local(): ReturnType<typeof localTree> {
      try {
        yield* isThere ? localTree(output, job.isExcluded, links) : nothing()
      } catch (error) {
        if (mustList) throw error
      }
    }
    let isComplete = false
    try {
      await job.run(
        (this.#decryptor ? marchEncrypted : march)(local(), this.#names(job.call, tree), this.#from.prefix),
        (pair) => this.#choose(pair),
        {
          capacity: () => ({
            files: this.#decryptor?.isSlow ? 1 : CAPACITY.files,
            bytes: Math.min(CAPACITY.bytes, 4 * job.compression.advise().limit),
          }),
          batch: (items, transfer) => this.#fetchBatch(items, transfer),
          single: (item, transfer) => this.#fetchOrPostpone(item, transfer),
        },
      )
      await this.#finishPostponed()
      await this.#deleteSurplus()
      isComplete = true
    } finally {
      await this.#ledger?.close(isComplete)
      await this.#surplus.close()
    }
    return job.report
  }

  #names(call: Pick<Call, 'warn'>, tree: RemoteTree): Runs<Named> {
    const isWanted = ({ name }: TreeEntry): boolean => !this.#job.isExcluded(this.#pathOf(name))
    const onLeftOut = (name: string): void => this.#job.spare(this.#pathOf(name))
    return chosenNames(call, tree, isWanted, this.#options.allOwners, onLeftOut)
  }

  #pathOf(name: string): string {
    return (this.#decryptor ? plainName(name) : name).slice(this.#from.prefix.length)
  }

  /** A second look at the listing, for the rare questions that one walk cannot answer. */
  async *#pathsAgain(): AsyncGenerator<string> {
    const tree = await existingTree(this.#job.call, this.#from)
    for await (const run of this.#names({ warn: () => {} }, tree))
      for (const { name } of run) yield this.#pathOf(name)
  }

  async #choose(pair: Pair): Promise<Item | undefined> {
    const job = this.#job
    const { local, remote } = pair
    if (!remote) return void (await this.#noteSurplus(pair))
    const { name, entry } = remote
    if (entry.kind === 'link' && !this.#options.links) {
      job.spare(pair.path)
      return void job.ignore(name, 'a symbolic link. --links restores it')
    }
    if (this.#decryptor && !entry.kind && !isEncrypted(name))
      return void job.fail(
        name,
        new IntegrityError(
          'not_encrypted',
          `${quoted(name)} is not encrypted. Download it without a key, or delete it from the server.`,
        ),
      )
    if (entry.kind !== 'folder') this.#sourceFiles++
    // A file that is named like a folder is saved inside it.
    const path = await this.#placement.place(
      entry.kind !== 'folder' && /(^|\/)$/.test(pair.path) ? `${pair.path}_` : pair.path,
    )
    if (entry.kind === 'folder' && (path === '' || (local?.kind === 'folder' && path === pair.path)))
      return undefined
    const item = await job.itemOf(pair, name, this.#fileAt(path), entry.size, !entry.kind)
    // A file that is named like another's `.part` waits until that one is done.
    if (path !== pair.path || entry.kind === 'link' || SUFFIXES.some((suffix) => path.endsWith(suffix))) {
      this.#postponed.push({ item, path })
      return undefined
    }
    if (this.#isHere(item)) await this.#skip(item)
    return item
  }

  async #noteSurplus({ path, local, hasRemoteContent }: Pair): Promise<void> {
    const { delete: deletes, dryRun, links } = this.#options
    if (!local || path === '' || hasRemoteContent) return
    if (isScratch(path) && local.kind === 'file' && !deletes && !dryRun)
      await rm(join(this.#output, path), { force: true }).catch(() => {})
    if (!deletes || this.#job.isSpared(path) || local.kind === 'other' || (local.kind === 'link' && !links))
      return
    if (local.kind === 'unreadable') this.#job.fail(path, local.error)
    else await this.#surplus.add({ path, size: local.size })
  }

  #mayBeHere({ local, remote }: Item): boolean {
    return (
      !this.#decryptor && local?.kind === 'file' && !remote?.entry.kind && local.size === remote?.entry.size
    )
  }

  #isHere(item: Item): boolean {
    if (this.#ledger) return this.#ledger.find(item)?.sha256 === entryOf(item).sha256
    return this.#mayBeHere(item) && item.sha256 === entryOf(item).sha256
  }

  async #skip(item: Item): Promise<void> {
    if (!this.#options.dryRun && entryOf(item).executable && item.local?.executable === false)
      await stat(item.file)
        .then(({ mode }) => chmod(item.file, modeFor(true, mode)))
        .catch(() => {})
    this.#report(item)
  }

  /** `share` is how much of it came on the wire, and undefined if it was here already. */
  #report(item: Item, share?: number, size: number = item.local?.size ?? 0): void {
    const { id, name, sha256 } = entryOf(item)
    const url = shownUrl(this.#from.root, id)
    const skipped = share === undefined
    this.#job.done(item, {
      id,
      url,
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

  async #fetchBatch(items: Item[], transfer: Transfer): Promise<Item[]> {
    const { force = false, dryRun } = this.#options
    const unhashed = items
      .filter((item) => !dryRun || this.#mayBeHere(item))
      .map(entryOf)
      .filter(({ published, sha256 }) => published && !sha256)
    await Promise.all([
      verifySmall(transfer.call, this.#from.root, unhashed),
      readSmall(items.filter((item) => this.#mayBeHere(item) && !item.sha256)),
    ])
    const [left, wanted]: [Item[], Item[]] = [[], []]
    for (const item of items) {
      const { kind, state } = entryOf(item)
      // What is here can be compared with an encrypted file only by its content.
      const isFree = !item.local || ((force || this.#decryptor) && item.local.kind === 'file')
      if (this.#isHere(item)) await this.#skip(item)
      else (this.#hasBatches && !dryRun && !kind && state === 'ready' && isFree ? wanted : left).push(item)
    }
    if (wanted.length === 0) return left
    const fetched = await fetchBatch(transfer, this.#from.root, wanted.map(entryOf))
    const whole = wanted.flatMap((item, index) => {
      const start = fetched.starts[index]
      return start === undefined ? [] : { item, start, size: item.size }
    })
    const { arrived, bytes } = this.#decryptor
      ? await this.#open(this.#decryptor, whole, fetched.bytes)
      : { arrived: whole, bytes: fetched.bytes }
    const files = arrived.map(({ item, start, size }) => {
      const { modified, executable = false } = entryOf(item)
      return { path: item.path, start, size, modified, executable, mayReplace: item.local !== undefined }
    })
    const saved = await fileThread
      .call('save', { root: this.#output, files, bytes }, [bytes.buffer as ArrayBuffer])
      .catch((error: unknown) => {
        throw explainLocal(error, 'write', this.#output)
      })
    transfer.gauge.reset(0)
    for (const [index, { item, size }] of arrived.entries()) {
      if (!saved[index]) continue
      Object.assign(item, { sha256: entryOf(item).sha256, identity: saved[index].identity })
      this.#remember(item)
      this.#report(item, fetched.share, size)
    }
    return [...left, ...wanted.filter(({ isDone }) => !isDone)]
  }

  /** Returns what is to be saved. A file that is in the way is left to be reported by itself. */
  async #open(
    decryptor: Decryptor,
    whole: Arrived[],
    sealed: Buffer,
  ): Promise<{ arrived: Arrived[]; bytes: Buffer }> {
    const { arrived, bytes } = await openBatch(decryptor, whole, sealed, (item, error) => {
      this.#job.fail(item.name, error)
      this.#job.done(item)
    })
    await readSmall(arrived.filter(({ item, size }) => item.local?.size === size).map(({ item }) => item))
    for (const { item, sha256 } of arrived) {
      if (item.sha256 !== sha256) continue
      this.#remember(item)
      await this.#skip(item)
    }
    return {
      arrived: arrived.filter(({ item }) => !item.isDone && (!item.local || this.#options.force)),
      bytes,
    }
  }

  #remember(item: Item): void {
    const { id, sha256 } = entryOf(item)
    if (sha256) this.#ledger?.keep(item, { id, sha256 })
  }

  async #fetchOrPostpone(item: Item, transfer: Transfer): Promise<void> {
    const entry = entryOf(item)
    if (this.#mayBeHere(item)) await readLarge(item, transfer.call)
    if (this.#mayBeHere(item) && entry.published)
      entry.sha256 ??= await awaitSha256(transfer.call, { root: this.#from.root, id: entry.id })
    if (this.#isHere(item)) return this.#skip(item)
    // Moving something aside now would confuse the walk.
    if (await this.#placement.obstacleTo(item.path, entryOf(item).kind ?? 'file'))
      this.#postponed.push({ item, path: item.path })
    else await this.#fetchOne(item, transfer)
  }

  async #finishPostponed(): Promise<void> {
    const job = this.#job
    const renamed = this.#renamedPaths()
    // Where making names safe makes two alike, the one that was not changed has the path.
    const owned = new Set<string>()
    if (renamed.size > 0) for await (const path of this.#pathsAgain()) if (renamed.has(path)) owned.add(path)
    // Links come last, so that nothing is ever written through one.
    this.#postponed.sort(
      (a, b) => Number(entryOf(a.item).kind === 'link') - Number(entryOf(b.item).kind === 'link'),
    )
    for (const { item } of this.#postponed) if (entryOf(item).kind === 'link') this.#links.expect(item)
    for (const { item, path } of this.#postponed) {
      await job.attempt(item, job.call, async (_item, transfer) => {
        const { id, name, kind = 'file' } = entryOf(item)
        if (path !== item.path && kind !== 'folder') {
          if (owned.has(path))
            throw new LocalFileError(
              'in_the_way',
              item.file,
              `${quoted(name)} would replace another file of the folder. Download it by its id, ${id}.`,
            )
          owned.add(path)
          job.call.warn('renamed', `Saving ${quoted(name)} as ${quoted(item.file)}.`)
        }
        try {
          await this.#placement.clearTheWay(job.call, path, kind)
        } catch (error) {
          throw explainLocal(error, 'write', item.file)
        }
        await this.#fetchOne(item, transfer)
      })
    }
  }

  async #fetchOne(item: Item, transfer: Transfer): Promise<void> {
    const { call } = transfer
    const { root } = this.#from
    const { force = false, dryRun } = this.#options
    const entry = entryOf(item)
    const { id, name, size, kind, modified } = entry
    const path = item.file
    if (!isWhole(entry) && entry.state !== 'failed')
      throw new ServerError(
        409,
        'not_finished',
        `${quoted(name)} is not finished. Run this again later, or download it by name to follow it.`,
      )
    try {
      if (kind === 'link') return await this.#links.restore(item, transfer)
      if (dryRun) {
        if (this.#decryptor && item.local?.kind === 'file' && !force)
          return this.#job.ignore(path, 'here already, and a dry run fetches nothing to compare it with')
        if (item.local && !force && !kind) throw inTheWay(path)
        return this.#job.change({ action: 'download', name, size })
      }
      if (kind === 'folder') return await makeDirectory(path)
    } catch (error) {
      throw explainLocal(error, 'write', path)
    }
    const remote = remoteOf({ root, id, record: { ...(await fetchRecord(call, { root, id })), name } })
    const result = await saveAs(transfer, remote, {
      path,
      stem: sideStem(path),
      force,
      decrypt: this.#decryptor?.decrypt,
    })
    const stats = await lstat(path, { bigint: true }).catch(() => undefined)
    Object.assign(item, {
      sha256: result.sha256,
      identity: stats && savedIdentity(stats, result.size, modified),
    })
    this.#remember(item)
    transfer.gauge.reset(0)
    this.#job.done(item, result)
  }

  async #deleteSurplus(): Promise<void> {
    const count = this.#options.delete ? this.#surplus.length + this.#placement.movedAside.size : 0
    if (!this.#job.mayDelete(count, this.#sourceFiles, this.#from.prefix || this.#output)) return
    await deleteSurplus(this.#job, this.#output, this.#surplus, {
      placement: this.#placement,
      renamed: this.#renamedPaths(),
      sourcePaths: () => this.#pathsAgain(),
    })
  }

  #renamedPaths(): Set<string> {
    return new Set(this.#postponed.filter(({ item, path }) => path !== item.path).map(({ path }) => path))
  }
}
