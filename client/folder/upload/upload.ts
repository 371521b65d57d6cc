/** Brings a folder on the server in line with a local one. */

import { attributesOf } from '../../platform/file-facts.js'
import { AGE_SUFFIX, isEncrypted, plainName } from '../../protocol/age.js'
import type { Metadata } from '../../protocol/metadata.js'
import { printable, quoted } from '../../protocol/text.js'
import { isWhole, type Named, namesIn, type TreeEntry } from '../../protocol/tree.js'
import { MiB } from '../../protocol/wire.js'
import { askJson, recordUrl, shownUrl } from '../api/requests.js'
import type { Encryptor } from '../encryption/index.js'
import { hasStatus, LocalFileError, ServerError, UsageError } from '../errors.js'
import { costOf, type Transfer } from '../transfer/transfer.js'
import type { FolderReport, TransferResult } from '../types.js'
import { UploadCheckpoint } from '../upload/checkpoint.js'
import { uploadFile } from '../upload/file.js'
import { metadataFor } from '../upload/job.js'
import type { Target } from '../upload/target.js'
import { batchBody, type Outgoing } from './batch/body.js'
import { BatchSender } from './batch/sender.js'
import { readLarge, readSmall } from './hashing.js'
import type { FolderJob, Item } from './job.js'
import { joinerTo, localTree } from './local-tree.js'
import { march, marchEncrypted, nothing, type Pair } from './march.js'
import { only, type RemoteTree, remoteTree } from './remote-tree.js'
import { removeFiles } from './remove.js'
import { findSent, sealForBatch } from './sealed-files.js'
import { Spool } from './spool.js'
import { DigestCache } from './state/digest-cache.js'
import { Ledger } from './state/ledger.js'

const EMPTY_SHA256 = 'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855'

interface Upload {
  target: Target
  folder: string
  /** Goes before each file's relative path to make its name. */
  prefix: string
  metadata: Metadata
  rateLimit: number
  encryptor: Encryptor | undefined
}

export class FolderUpload {
  readonly #job: FolderJob
  readonly #upload: Upload
  readonly #fileAt: (path: string) => string
  readonly #sender: BatchSender | undefined
  #expiry: ServerError | undefined
  /** What `delete` removes, once the rest is safe. */
  readonly #surplus = new Spool<Pick<TreeEntry, 'id' | 'name' | 'size'>>()
  #tree: RemoteTree | undefined
  #ledger: Ledger | undefined
  #sourceFiles = 0
  /** Stored files that are not encrypted, in a run with a key. */
  #readable = 0

  constructor(job: FolderJob, upload: Upload) {
    const { root } = upload.target
    this.#job = job
    this.#upload = upload
    this.#fileAt = joinerTo(upload.folder)
    this.#sender = root && new BatchSender(root, upload.metadata, upload.rateLimit)
  }

  async run(): Promise<FolderReport> {
    const job = this.#job
    const { folder, prefix, encryptor, target } = this.#upload
    const { links = false, dryRun = false } = job.options
    const runs = localTree(folder, job.isExcluded, links)
    const [first, tree] = await Promise.all([runs.next(), this.#listRemote()])
    this.#tree = tree
    if (this.#sender && tree) this.#sender.isAvailable = tree.hasBatches
    const { stateDir } = job.call.settings
    if (!encryptor) job.cache = await DigestCache.open(stateDir, folder, dryRun)
    else if (target.root)
      this.#ledger = await Ledger.open(
        stateDir,
        folder,
        { root: target.root, prefix },
        { isReadOnly: dryRun, fingerprint: encryptor.fingerprint },
      )
    async function* local(): ReturnType<typeof localTree> {
      yield first.value ?? []
      yield* runs
    }
    // An admin sees other people's files too, and what a guest has sent may be the only copy.
    let guests = 0
    const isOurs = (entry: TreeEntry): boolean => {
      if (
        !tree ||
        entry.published ||
        entry.owner !== tree.user ||
        job.isExcluded((encryptor && !entry.kind ? plainName(entry.name) : entry.name).slice(prefix.length))
      )
        return false
      if (entry.invitation) guests++
      return !entry.invitation
    }
    const names = tree ? namesIn(only(tree.entries, isOurs), tree.user) : nothing()
    let isComplete = false
    try {
      await job.run(
        (encryptor ? marchEncrypted : march)(local(), names, prefix),
        (pair) => this.#choose(pair),
        {
          capacity: () => ({
            ...(this.#sender?.capacity() ?? { files: 100, bytes: MiB }),
            ...(encryptor?.isSlow && { files: 1 }),
          }),
          batch: async (items, transfer) => {
            const left = this.#expiry
              ? undefined
              : await this.#sendBatch(items, transfer).catch(this.#noteExpiry)
            for (const item of left ? [] : items) job.done(item)
            return left ?? []
          },
          single: (item, transfer) => this.#sendOne(item, transfer).catch(this.#noteExpiry),
        },
      )
      if (this.#expiry) throw this.#expiry
      isComplete = true
      await this.#deleteSurplus()
      if (guests > 0 && job.options.delete)
        job.call.warn(
          'ignored',
          `Kept what came into ${quoted(prefix)} through an invitation. "longhaul rm" deletes it.`,
        )
      if (this.#readable > 0)
        job.call.warn(
          'ignored',
          `${quoted(prefix)} also has files that are not encrypted, ${this.#readable} in all. --delete removes them.`,
        )
    } finally {
      await this.#ledger?.close(isComplete)
      await this.#surplus.close()
    }
    return job.report
  }

  /** An invitation that expires takes nothing new, but the large files that have begun may finish. */
  readonly #noteExpiry = (error: unknown): undefined => {
    if (!hasStatus(error, 410) || error.code !== 'link_expired') throw error
    this.#expiry = error
  }

  async #listRemote(): Promise<RemoteTree | undefined> {
    const { call, options } = this.#job
    const { target, prefix } = this.#upload
    if (options.delete && (!target.root || prefix === ''))
      throw new UsageError(
        target.root
          ? '--delete needs a folder with a name. Give it one with --name.'
          : '--delete needs a Longhaul server: tus cannot list files.',
      )
    if (!target.root) return undefined
    return remoteTree(call, { root: target.root, prefix }).catch((error: unknown) => {
      if (!hasStatus(error, 403) || options.delete) throw error
      call.notice('limited', 'This token or link cannot list files, so none is skipped as already there.')
      return undefined
    })
  }

  async #choose(pair: Pair): Promise<Item | undefined> {
    const job = this.#job
    const { path, local, remote } = pair
    const { prefix, encryptor } = this.#upload
    const [name, file] = [
      prefix + path + (encryptor && local?.kind === 'file' ? AGE_SUFFIX : ''),
      this.#fileAt(path),
    ]
    if (local?.kind === 'unreadable') return void job.fail(name, local.error)
    if (local?.kind === 'other' || (local?.kind === 'link' && !job.options.links)) {
      job.spare(path)
      return void job.ignore(
        file,
        local.kind === 'link'
          ? 'a symbolic link, which is not followed. --links carries it'
          : 'neither a file nor a folder',
      )
    }
    if (!local || (local.kind === 'folder' && !(local.isEmpty && name))) {
      return void (remote && (await this.#noteSurplus(path, remote)))
    }
    if (local.kind !== 'folder') this.#sourceFiles++
    const item = await job.itemOf(pair, name, file, local.size, local.kind === 'file')
    if (local.kind === 'folder') item.sha256 = EMPTY_SHA256
    const twin = this.#twinOf(item)
    if (twin && twin.sha256 === item.sha256 && !this.#needsMode(item, twin)) await this.#finish(item, twin.id)
    return item
  }

  async #noteSurplus(path: string, remote: Named): Promise<void> {
    const job = this.#job
    // With a key, an exclusion may name the stored file and not the plain one.
    if (job.isSpared(path) || job.isExcluded(remote.name.slice(this.#upload.prefix.length))) return
    if (this.#upload.encryptor && !job.options.delete && !remote.entry.kind && !isEncrypted(remote.name))
      this.#readable++
    await this.#keepOnly({ remote }, undefined)
    if (job.options.delete) await this.#dropKey({ name: remote.name, file: this.#fileAt(path), remote })
  }

  /** The key of an unfinished upload that will never go on, since its file is gone or now fits in a batch. */
  async #dropKey({ name, file, remote }: Pick<Item, 'name' | 'file' | 'remote'>): Promise<void> {
    const { call, options } = this.#job
    if (
      this.#upload.encryptor &&
      !options.dryRun &&
      remote &&
      ![remote.entry, ...remote.others].every(isWhole)
    )
      await UploadCheckpoint.dropKey(call, this.#upload.target.endpoint, file, name)
  }

  /** The stored version that may be this very file. */
  #twinOf({ local, remote, size }: Item): TreeEntry | undefined {
    if (!remote || remote.supersededBy || !this.#tree || (this.#upload.encryptor && local?.kind === 'file'))
      return undefined
    const { entry } = remote
    const isAlike = entry.state === 'ready' && entry.size === size && (entry.kind ?? 'file') === local?.kind
    return isAlike ? entry : undefined
  }

  #needsMode({ local }: Item, twin: TreeEntry): boolean {
    const isKnown = local?.kind === 'file' && local.executable !== undefined && this.#tree?.hasBatches
    return Boolean(isKnown && local.executable !== Boolean(twin.executable))
  }

  /** Finishes those that were sent encrypted and have not changed, and returns the rest. */
  async #withoutSent(items: Item[], { call }: Transfer): Promise<Item[]> {
    if (!this.#ledger) return items
    for (const [item, { id, sha256 }] of await findSent(
      call,
      this.#upload.target.root as URL,
      this.#ledger,
      items,
      this.#tree !== undefined,
    )) {
      item.sha256 = sha256
      await this.#finish(item, id)
    }
    return items.filter(({ isDone }) => !isDone)
  }

  async #sendBatch(all: Item[], transfer: Transfer): Promise<Item[]> {
    const job = this.#job
    const { encryptor } = this.#upload
    const items = await this.#withoutSent(all, transfer)
    const sender = this.#sender?.isAvailable && !job.options.dryRun ? this.#sender : undefined
    // Requests of a fixed size leave batches only what cannot go by tus.
    const fits = ({ local }: Item): boolean =>
      Boolean(sender) && !(local?.kind === 'file' && this.#upload.target.chunkSize)
    const wanted = items.filter(
      (item) => item.local?.kind !== 'folder' && (fits(item) || (this.#twinOf(item) && !item.sha256)),
    )
    const read = await readSmall(wanted, sender !== undefined)
    const contents = new Map(wanted.map((item, index) => [item, read[index]]))
    const [left, sent, outgoing]: [Item[], Item[], Outgoing[]] = [[], [], []]
    for (const item of items) {
      const { name, local, remote } = item
      let content = local?.kind === 'folder' ? Buffer.alloc(0) : contents.get(item)
      if (encryptor && content && local?.kind === 'file')
        content = await sealForBatch(encryptor, item, content)
      const { sha256 } = item
      const twin = this.#twinOf(item)
      if (twin && twin.sha256 === sha256 && !this.#needsMode(item, twin)) await this.#finish(item, twin.id)
      else if (!fits(item) || !content || !sha256 || twin?.sha256 === sha256) left.push(item)
      else {
        const kind = local?.kind === 'folder' || local?.kind === 'link' ? local.kind : undefined
        const metadata = kind || !local ? undefined : attributesOf(local)
        outgoing.push({
          name,
          size: content.length,
          sha256,
          metadata,
          kind,
          after: remote?.supersededBy,
          content,
          held: undefined,
          sent: undefined,
        })
        sent.push(item)
      }
    }
    const makeBody = batchBody.bind(undefined, transfer)
    const outcomes = (await sender?.send(transfer.call, outgoing, makeBody)) ?? []
    transfer.gauge.reset(0)
    for (const [index, item] of sent.entries()) {
      const outcome = outcomes[index]
      if (!outcome) left.push(item)
      else if ('id' in outcome) await this.#finish(item, outcome.id, outgoing[index]?.sent ?? item.size)
      else {
        job.fail(item.name, new ServerError(outcome.status, outcome.code, printable(outcome.detail)))
        job.done(item)
      }
    }
    return left
  }

  async #sendOne(item: Item, transfer: Transfer): Promise<void> {
    const job = this.#job
    const { call } = transfer
    const { target, encryptor } = this.#upload
    const { name, file, size, local } = item
    if ((await this.#withoutSent([item], transfer)).length === 0) return
    const twin = this.#twinOf(item)
    if (twin && local?.kind === 'file') await readLarge(item, call)
    const isSame = twin !== undefined && twin.sha256 === item.sha256
    if (isSame && this.#needsMode(item, twin) && !job.options.dryRun) {
      const root = target.root as URL
      await askJson(call, root, recordUrl({ root, id: twin.id }), 'PATCH', { executable: local?.executable })
    }
    if (isSame) return this.#finish(item, twin.id)
    if (local?.kind !== 'file' && !this.#sender?.isAvailable)
      return job.ignore(
        file,
        `${local?.kind === 'link' ? 'a symbolic link' : 'an empty folder'}, which this server cannot keep`,
      )
    if (job.options.dryRun) {
      job.change({ action: 'upload', name, size })
      return this.#keepOnly(item, undefined)
    }
    if (local?.kind !== 'file')
      throw new LocalFileError('unreadable', file, `${quoted(file)} could not be sent. Run this again.`)
    const result = await uploadFile(
      {
        ...transfer,
        target,
        name,
        metadata: metadataFor(name, this.#upload.metadata),
        likelySha256: item.sha256,
        isNewName: !item.remote,
      },
      file,
      encryptor,
    )
    item.sha256 = result.sha256
    this.#ledger?.keep(item, { id: result.id as string, sha256: result.sha256 })
    await this.#keepOnly(item, result.id as string)
    transfer.gauge.reset(0)
    job.done(item, result)
  }

  /** `sent` is undefined for a file that was there already. */
  async #finish(item: Item, id: string, sent?: number): Promise<void> {
    const { name, size, local } = item
    await this.#keepOnly(item, id)
    await this.#dropKey(item)
    const url = shownUrl(this.#upload.target.root as URL, id)
    const skipped = sent === undefined
    if (!skipped) this.#ledger?.keep(item, { id, sha256: item.sha256 as string })
    const result: TransferResult = {
      id,
      url,
      name,
      size,
      sha256: item.sha256 as string,
      verified: true,
      resumedFrom: skipped ? size : 0,
      skipped,
      ...costOf(skipped ? 0 : size, sent ?? 0),
    }
    this.#job.done(item, local?.kind === 'file' ? result : undefined)
  }

  async #keepOnly({ remote }: Pick<Item, 'remote'>, id: string | undefined): Promise<void> {
    if (!remote || !this.#job.options.delete) return
    for (const version of [remote.entry, ...remote.others])
      if (version.id !== id) await this.#discard(version)
  }

  #discard({ id, name, size }: TreeEntry): Promise<void> {
    return this.#surplus.add({ id, name, size })
  }

  async #deleteSurplus(): Promise<void> {
    const job = this.#job
    if (!job.mayDelete(this.#surplus.length, this.#sourceFiles, this.#upload.folder)) return
    for await (const run of this.#surplus.runs()) {
      const ids = run.map(({ id }) => id)
      if (!job.options.dryRun)
        await removeFiles(job.call, this.#upload.target.root as URL, ids, this.#tree?.hasBatches ?? false)
      for (const { name, size } of run) job.change({ action: 'delete', name, size })
    }
  }
}
