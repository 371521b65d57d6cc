import { basename, join, resolve } from 'node:path'
import type { Readable } from 'node:stream'
import { onAbort } from '../platform/concurrency.js'
import { unambiguous } from '../platform/paths.js'
import type { Profile } from '../protocol/handover.js'
import type { HistoryRecord } from '../protocol/history.js'
import type { FileRecord, LinkDetails, LinkRecord, SessionRecord } from '../protocol/record.js'
import { asPrefix } from '../protocol/tree.js'
import { MiB } from '../protocol/wire.js'
import { folderNameOf, localNameOf, locateFolder, shareRootOf } from './api/folders.js'
import { announceSubmission, finishSubmission, sendReceipt, whileAnnounced } from './api/handover.js'
import { fetchHistory, isHistoryWhole } from './api/history.js'
import { extendLink, invite, profile, revokeLink, share, showLink } from './api/links.js'
import { lookUp } from './api/lookup.js'
import { removeFile } from './api/removal.js'
import { askJson, listFiles } from './api/requests.js'
import { TeamClient } from './api/team.js'
import { verify } from './api/verify.js'
import type { Write } from './download/decrypting.js'
import { downloadFile } from './download/file.js'
import { readableOf, streamFile } from './download/stream.js'
import { hasStatus, tooOld, UsageError } from './errors.js'
import type { RemoteFolder } from './folder/remote-tree.js'
import type { Call } from './http/call.js'
import { NodeTransport } from './http/transport.js'
import { isInvitation, isUrl, parseAddress, withPassword, withSlashes } from './http/urls.js'
import { decryptorOf, encryptorOf, storedName } from './keys.js'
import { amount, expectedSha256, type Settings, settle } from './settings.js'
import { type Started, type StartOptions, startCall } from './start.js'
import { term } from './terms.js'
import type * as Types from './types.js'
import { uploadFile } from './upload/file.js'
import { metadataFor } from './upload/job.js'
import { sentDigestsIn } from './upload/sent-digests.js'
import { uploadStream } from './upload/stream.js'
import { TusServer } from './upload/tus-server.js'

const RETRY_TRANSFER_FOR = 60 * 60_000
const RETRY_QUERY_FOR = 10_000

/** Talks to one Longhaul server, and to whatever other URLs its calls are given. A `file` is an id, a name or a URL. */
export class Client {
  /** Tokens and people. */
  readonly team: TeamClient = new TeamClient((options, work, retryFor = RETRY_QUERY_FOR) => {
    const { call, end } = this.#start(options, undefined, retryFor)
    return work(call).finally(end)
  })
  readonly #settings: Settings
  readonly #transport: NodeTransport
  readonly #running = new Set<AbortController>()

  constructor(options: Types.ClientOptions = {}) {
    this.#settings = settle(options)
    this.#transport = new NodeTransport(this.#settings)
  }

  /** Uploads a file or a stream. For a file, the same call resumes what an earlier one left. */
  async upload(source: Types.UploadSource, options: Types.UploadOptions = {}): Promise<Types.TransferResult> {
    const name = storedName(typeof source === 'string' ? basename(source) : undefined, options)
    if (name === undefined) throw new UsageError('A stream needs a name.')
    const metadata = metadataFor(name, options.metadata)
    const endpoint = endpointOf(options)
    const send = async (started: Started): Promise<Types.TransferResult> => {
      const encryptor = await encryptorOf(options)
      const target = await TusServer.find(started.call, endpoint, chunkSizeOf(options))
      const { call, meter } = started
      const { onUrl, checksum } = options
      const sentDigests = sentDigestsIn(call.settings.stateDir)
      const job = { ...started, gauge: meter.gauge(), target, name, metadata, onUrl, checksum, sentDigests }
      const prune = prunes(options)
        ? await (await folders()).preparePruning(call, target.root, name, { ...options, dryRun: false })
        : undefined
      const result = await (typeof source === 'string'
        ? uploadFile(job, source, encryptor)
        : (encryptor?.stream ?? uploadStream)(job, source instanceof Uint8Array ? [source] : source))
      await prune?.(result.id as string)
      return result
    }
    return this.#submitting(
      source,
      options,
      (all) => this.#transfer(all, endpoint?.href, send),
      () => true,
    )
  }

  /** Through an invitation: announces several uploads as one. Give each call the result, and `finish` it if all succeed. */
  async beginSubmission(
    sources: Types.UploadSource[],
    options: Types.SubmissionOptions = {},
  ): Promise<Types.Submission> {
    if (!isInvitation(this.#settings.server))
      throw new UsageError(
        "A sender's name and message go through an invitation. Give its link as the server.",
      )
    const { signal, onNotice, password } = options
    const { prepareSubmission } = await folders()
    const { key, announcement } = await this.#query({ signal, onNotice }, undefined, (call) =>
      prepareSubmission(call, sources, options),
    )
    const ask = <T>(work: (call: Call, root: URL) => Promise<T>): Promise<T> =>
      this.#transfer({ signal, onNotice, password, submission }, undefined, ({ call }) =>
        work(call, call.settings.server),
      )
    const submission: Types.Submission = { key, finish: () => ask(finishSubmission) }
    if (await ask((call, root) => announceSubmission(call, root, announcement))) return submission
    if (options.from || options.message) throw tooOld("take a sender's name or message")
    return { key: undefined, finish: async () => {} }
  }

  /** @internal For a dry run of `upload`: tells `onChange` of the versions that it would retire. */
  async rehearsePruning(name: string, options: Types.UploadOptions): Promise<void> {
    if (!prunes(options)) return
    const endpoint = endpointOf(options)
    await this.#query(options, endpoint?.href, async (call) => {
      const { root } = await TusServer.find(call, endpoint)
      await (await (await folders()).preparePruning(call, root, name, { ...options, dryRun: true }))()
    })
  }

  /** Uploads every file under `path`, named `<folder>/<relative path>`. Files that are there already are skipped. */
  async uploadFolder(path: string, options: Types.UploadFolderOptions = {}): Promise<Types.FolderReport> {
    const folder = await unambiguous(path)
    const prefix = asPrefix(options.name ?? basename(resolve(folder)))
    const endpoint = endpointOf(options)
    const { filename: _filename, ...metadata } = metadataFor(prefix || path, options.metadata)
    const { FolderUpload, uploadCodec } = await folders()
    const send = async (started: Started): Promise<Types.FolderReport> => {
      const encryptor = await encryptorOf(options)
      const target = await TusServer.find(started.call, endpoint, chunkSizeOf(options))
      const upload = { target, folder, prefix, metadata }
      const job = new FolderUpload(started, upload, options, uploadCodec(encryptor, target.endpoint))
      const { root } = target
      return root && !isInvitation(root) && !options.dryRun
        ? whileAnnounced(started.call, root, [prefix], () => job.run())
        : job.run()
    }
    const isWhole = ({ totals }: Types.FolderReport): boolean => totals.failed === 0
    return this.#submitting(folder, options, (all) => this.#transfer(all, endpoint?.href, send), isWhole)
  }

  /** Downloads a file of this server's, or any URL. The same call resumes what an earlier one left. */
  async download(file: string, options: Types.DownloadOptions = {}): Promise<Types.TransferResult> {
    const output = options.output && (await unambiguous(options.output))
    const checked = { ...options, output, sha256: expectedSha256(options.sha256) }
    return this.#transfer(options, file, async (started) => {
      const decrypt = (await decryptorOf(options))?.decrypt
      await isHistoryWhole(started.call, file)
      const reference = withPassword(file, options)
      const result = await downloadFile(
        { ...started, gauge: started.meter.gauge() },
        reference,
        checked,
        decrypt,
      )
      const link = result.verified && result.id && shareRootOf(reference)
      if (link) await sendReceipt(started.call, link, 1)
      return result
    })
  }

  /** Downloads every file whose name starts with `folder/`, what a link to a folder shares, or `submission:<id>`. */
  async downloadFolder(
    folder: string,
    options: Types.DownloadFolderOptions = {},
  ): Promise<Types.FolderReport> {
    const { FolderDownload, downloadCodec } = await folders()
    return this.#transfer(options, folder, async (started) => {
      const codec = downloadCodec(await decryptorOf(options))
      const from = await locateFolder(started.call, withPassword(folder, options))
      if (options.delete && options.output === undefined && localNameOf(from) === '.')
        throw new UsageError(
          `${term('delete')} needs a folder with a name. Give it one with ${term('output')}.`,
        )
      const download = {
        ...from,
        folder: await unambiguous(options.output ?? join(options.parent ?? '', localNameOf(from))),
        isNamedByLink: isUrl(folder) && options.output === undefined,
      }
      const report = await new FolderDownload(started, download, options, codec).run()
      const { files, skipped, failed } = report.totals
      if (isUrl(folder) && failed === 0 && !options.dryRun && !options.exclude?.length)
        await sendReceipt(started.call, from.root, files + skipped)
      return report
    })
  }

  /** The name of the local folder for `reference`, if that means a folder rather than a file. */
  async folderName(
    reference: string,
    options: Types.CallOptions & Types.PasswordOptions & Types.AsOfOptions = {},
  ): Promise<string | undefined> {
    return this.#transfer(options, reference, async ({ call }) => {
      await isHistoryWhole(call.quietly(), reference)
      return folderNameOf(call, withPassword(reference, options))
    })
  }

  /** Has the server read a folder's files again, and compares `localFolder` with them. Differences are returned, not thrown. */
  async verifyFolder(
    folder: string,
    options: Types.VerifyFolderOptions = {},
  ): Promise<Types.FolderVerification> {
    if (isUrl(folder))
      throw new UsageError(
        "A link cannot be verified. Download it, which checks every file, or give a folder's name.",
      )
    const decrypt = await decryptorOf(options)
    if (decrypt && options.localFolder === undefined)
      throw new UsageError(
        'A key serves to compare a local folder. Name one, or leave the key out to check the stored files alone.',
      )
    const { FolderVerify, downloadCodec } = await folders()
    const codec = downloadCodec(decrypt)
    const localFolder = options.localFolder && (await unambiguous(options.localFolder))
    const started = this.#start(options, undefined, RETRY_QUERY_FOR)
    const run = async (): Promise<Types.FolderVerification> =>
      new FolderVerify(started, folderOn(started.call, folder), { ...options, localFolder }, codec).run()
    return run().finally(started.end)
  }

  /** Deletes every version of everything under `folder/` for good, with its history. */
  async removeFolder(
    folder: string,
    options: Types.RemoveFolderOptions = {},
  ): Promise<{ files: number; size: number }> {
    if (asPrefix(withSlashes(folder)) === '') throw new UsageError('Name the folder to delete.')
    const { removeFolder } = await folders()
    const asOf = (await this.#hasHistory(asPrefix(withSlashes(folder)), options)) ? 'all' : undefined
    return this.#query({ ...options, asOf }, undefined, (call) =>
      removeFolder(call, folderOn(call, folder), options),
    )
  }

  /** What is directly in `folder/`, with the count and size of each folder in it. */
  async *listFolder(
    folder = '',
    options: Types.CallOptions & Types.AsOfOptions = {},
  ): AsyncGenerator<Types.LevelEntry> {
    const { listLevel } = await folders()
    const { call, end } = this.#start(options, undefined, RETRY_QUERY_FOR)
    try {
      await isHistoryWhole(call, folderOn(call, folder).prefix)
      yield* listLevel(call, folderOn(call, folder))
    } finally {
      end()
    }
  }

  /** A file's content as a stream that resumes by itself. From a Longhaul server it holds only checked blocks. */
  createReadStream(file: string, options: Types.StreamOptions = {}): Readable {
    const checked = { ...options, sha256: expectedSha256(options.sha256) }
    const started = this.#start(options, file, RETRY_TRANSFER_FOR)
    const transfer = { ...started, gauge: started.meter.gauge() }
    const reference = withPassword(file, options)
    const produce = async (write: Write): Promise<void> => {
      const [decryptor] = await Promise.all([decryptorOf(options), isHistoryWhole(started.call, file)])
      await streamFile(transfer, reference, checked, decryptor?.decrypt, write)
    }
    return readableOf(produce, started.call.signal, started.end)
  }

  /** Every file that the caller may see, by name, and newest first among equal names. */
  async *list(options: Types.ListOptions = {}): AsyncGenerator<FileRecord> {
    const { call, end } = this.#start(options, undefined, RETRY_QUERY_FOR)
    try {
      await isHistoryWhole(call, options.prefix ?? '')
      yield* listFiles(call, call.settings.server, { prefix: options.prefix })
    } finally {
      end()
    }
  }

  /** How much room the retired versions under a prefix take, and how far back they are all kept. */
  history(options: Types.CallOptions & { prefix?: string } = {}): Promise<HistoryRecord> {
    return this.#query(options, undefined, (call) => fetchHistory(call, options.prefix ?? ''))
  }

  info(file: string, options: Types.CallOptions & Types.AsOfOptions = {}): Promise<FileRecord> {
    return this.#query(options, file, async (call) => (await lookUp(call, file)).record)
  }

  /** Deletes for good, from history too. Takes an id or a URL, never a name, which several files may share. */
  remove(id: string, options: Types.CallOptions = {}): Promise<void> {
    return this.#query(options, id, (call) => removeFile(call, id))
  }

  /** Has the server read the stored file again. Throws an IntegrityError if it, or `localFile`, is not as recorded. */
  async verify(file: string, options: Types.VerifyOptions = {}): Promise<FileRecord> {
    const decrypt = (await decryptorOf(options))?.decrypt
    const started = this.#start(options, file, RETRY_QUERY_FOR)
    return isHistoryWhole(started.call, file)
      .then(() => verify({ ...started, gauge: started.meter.gauge() }, file, options.localFile, decrypt))
      .finally(started.end)
  }

  /** Makes a link that needs no account: to one file, or to folders and several files as they are now. */
  share(what: string | string[], options: Types.ShareOptions = {}): Promise<LinkRecord> {
    const references = [what].flat()
    return this.#query(options, references[0], (call) => share(call, references, options))
  }

  /** Makes a link through which an outsider can send files to the caller, and see nothing. */
  invite(options: Types.InviteOptions = {}): Promise<LinkRecord> {
    return this.#query(options, undefined, (call) => invite(call, options))
  }

  /** With `expired`, also those that have ended lately and can still be extended. With `private`, also those behind the page's ZIPs. */
  async links(
    options: Types.CallOptions & { expired?: boolean; private?: boolean } = {},
  ): Promise<LinkRecord[]> {
    const path = `api/links?expired=${options.expired ? 1 : ''}&private=${options.private ? 1 : ''}`
    return (
      await this.#query(options, undefined, (call) =>
        askJson<{ links: LinkRecord[] }>(call, this.#settings.server, path),
      )
    ).links
  }

  /** A link with its submissions or its downloads. It takes the link's id or its URL. */
  link(link: string, options: Types.CallOptions = {}): Promise<LinkDetails> {
    return this.#query(options, undefined, (call) => showLink(call, link))
  }

  /** Gives a link a new end, or an invitation a new size. It takes the link's id or its URL. */
  extendLink(link: string, options: Types.ExtendOptions = {}): Promise<LinkRecord> {
    return this.#query(options, undefined, (call) => extendLink(call, link, options))
  }

  /** The caller's name and address, after any changes that `options` has. */
  profile(options: Types.ProfileOptions = {}): Promise<Profile> {
    return this.#query(options, undefined, (call) => profile(call, options))
  }

  /** Takes a link's id or its URL. */
  revokeLink(link: string, options: Types.CallOptions = {}): Promise<void> {
    return this.#query(options, undefined, (call) => revokeLink(call, link))
  }

  /** Who the server takes the caller for. It throws if the token is refused. */
  session(options: Types.CallOptions = {}): Promise<SessionRecord> {
    return this.#query(options, undefined, (call) => askJson(call, this.#settings.server, 'api/session'))
  }

  /** Stops running calls and closes the connections. Idle ones do not keep a process alive, so this is optional. */
  async close(): Promise<void> {
    for (const running of this.#running) running.abort()
    await this.#transport.close()
  }

  /** False on a server that keeps none. */
  #hasHistory(prefix: string, options: Types.CallOptions): Promise<boolean> {
    return this.history({ ...options, prefix }).then(
      ({ files }) => files > 0,
      (error: unknown) => (hasStatus(error, 501) ? false : Promise.reject(error)),
    )
  }

  async #query<T>(
    options: Types.CallOptions & Types.AsOfOptions,
    about: string | undefined,
    work: (call: Call) => Promise<T>,
  ): Promise<T> {
    const { call, end } = this.#start(options, about, RETRY_QUERY_FOR)
    return work(call).finally(end)
  }

  #transfer<T>(
    options: StartOptions,
    about: string | undefined,
    work: (started: Started) => Promise<T>,
  ): Promise<T> {
    const started = this.#start(options, about, RETRY_TRANSFER_FOR)
    return work(started).finally(started.end)
  }

  #start(options: StartOptions, about: string | undefined, retryFor: number): Started {
    const stop = new AbortController()
    const started = startCall(this.#settings, this.#transport, options, { about, retryFor, stop })
    this.#running.add(stop)
    onAbort(stop.signal, () => this.#running.delete(stop))
    return started
  }

  /** Runs `send`, in a submission of its own if it goes through an invitation and is part of none. */
  async #submitting<Options extends Types.UploadFolderOptions, Result>(
    source: Types.UploadSource,
    options: Options,
    send: (options: Options) => Promise<Result>,
    isWhole: (result: Result) => boolean,
  ): Promise<Result> {
    const isNamed = options.from !== undefined || options.message !== undefined
    const isDue = isNamed || (isInvitation(this.#settings.server) && options.endpoint === undefined)
    if (!isDue || options.submission || options.dryRun) return send(options)
    const submission = await this.beginSubmission([source], options)
    const result = await send({ ...options, submission })
    if (isWhole(result)) await submission.finish()
    return result
  }
}

function folderOn({ settings }: Call, name: string): RemoteFolder {
  return { root: settings.server, prefix: asPrefix(withSlashes(name)) }
}

function prunes(options: Types.UploadOptions): boolean {
  return options.delete === true || options.keep !== undefined
}

function endpointOf({ endpoint }: { endpoint?: string }): URL | undefined {
  return endpoint === undefined ? undefined : parseAddress(endpoint, 'endpoint')
}

function chunkSizeOf({ chunkSize }: { chunkSize?: number }): number | undefined {
  return amount(chunkSize, 'chunkSize', 1, 512 * MiB) && Math.floor(chunkSize as number)
}

/** Loaded when it is first needed, so that moving one file starts sooner. */
function folders(): Promise<typeof import('./folder/index.js')> {
  return import('./folder/index.js')
}
