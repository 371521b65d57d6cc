import { basename, join, resolve } from 'node:path'
import type { Readable } from 'node:stream'
import { allowManyListeners, onAbort } from '../platform/concurrency.js'
import { unambiguous } from '../platform/paths.js'
import type { HistoryRecord } from '../protocol/history.js'
import type { FileRecord, LinkRecord, SessionRecord } from '../protocol/record.js'
import { asPrefix } from '../protocol/tree.js'
import { MiB } from '../protocol/wire.js'
import { folderNameOf, localNameOf, locateFolder } from './api/folders.js'
import { fetchHistory, isHistoryWhole, lookingBack } from './api/history.js'
import { extendLink, invite, revokeLink, share } from './api/links.js'
import { lookUp } from './api/lookup.js'
import { removeFile } from './api/removal.js'
import { askJson, listFiles } from './api/requests.js'
import { verify } from './api/verify.js'
import type { Write } from './download/decrypting.js'
import { downloadFile } from './download/file.js'
import { readableOf, streamFile } from './download/stream.js'
import { hasStatus, UsageError } from './errors.js'
import type { RemoteFolder } from './folder/remote-tree.js'
import { Call } from './http/call.js'
import { NodeTransport } from './http/transport.js'
import { isUrl, parseAddress, withPassword, withSlashes } from './http/urls.js'
import { decryptorOf, encryptorOf, encrypts, storedName } from './keys.js'
import { MOST_CONNECTIONS, Pool } from './pool/pool.js'
import { amount, expectedSha256, type Settings, settle } from './settings.js'
import { Compression } from './transfer/compression.js'
import { Meter } from './transfer/progress.js'
import { Throttle } from './transfer/throttle.js'
import type { Transfer } from './transfer/transfer.js'
import type * as Types from './types.js'
import { uploadFile } from './upload/file.js'
import { metadataFor } from './upload/job.js'
import { uploadStream } from './upload/stream.js'
import { Target } from './upload/target.js'

const TRANSFER_PATIENCE = 60 * 60_000
const QUERY_PATIENCE = 10_000

type Started = Omit<Transfer, 'gauge'> & { meter: Meter; end(): void }

/** Talks to one Longhaul server, and to whatever other URLs its calls are given. A `file` is an id, a name or a URL. */
export class Client {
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
    return this.#transfer(options, endpoint?.href, async (started) => {
      const encryptor = await encryptorOf(options)
      const target = await Target.find(started.call, endpoint, chunkSizeOf(options))
      const { call, meter } = started
      const { onUrl, checksum } = options
      const job = { ...started, gauge: meter.gauge(), target, name, metadata, onUrl, checksum }
      const prune = prunes(options)
        ? await (await folders()).preparePruning(call, target.root, name, { ...options, dryRun: false })
        : undefined
      const result = await (typeof source === 'string'
        ? uploadFile(job, source, encryptor)
        : (encryptor?.stream ?? uploadStream)(job, source instanceof Uint8Array ? [source] : source))
      await prune?.(result.id as string)
      return result
    })
  }

  /** @internal For a dry run of `upload`: tells `onChange` of the versions that it would retire. */
  async rehearsePruning(name: string, options: Types.UploadOptions): Promise<void> {
    if (!prunes(options)) return
    const endpoint = endpointOf(options)
    await this.#query(options, endpoint?.href, async (call) => {
      const { root } = await Target.find(call, endpoint)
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
    return this.#transfer(options, endpoint?.href, async (started) => {
      const encryptor = await encryptorOf(options)
      const target = await Target.find(started.call, endpoint, chunkSizeOf(options))
      const upload = { target, folder, prefix, metadata }
      return new FolderUpload(started, upload, options, uploadCodec(encryptor, target.endpoint)).run()
    })
  }

  /** Downloads a file of this server's, or any URL. The same call resumes what an earlier one left. */
  async download(file: string, options: Types.DownloadOptions = {}): Promise<Types.TransferResult> {
    const output = options.output && (await unambiguous(options.output))
    const checked = { ...options, output, sha256: expectedSha256(options.sha256) }
    return this.#transfer(options, file, async (started) => {
      const decrypt = (await decryptorOf(options))?.decrypt
      await isHistoryWhole(started.call, file)
      return downloadFile(
        { ...started, gauge: started.meter.gauge() },
        withPassword(file, options),
        checked,
        decrypt,
      )
    })
  }

  /** Downloads every file whose name starts with `folder/`, or what a link to a folder shares. */
  async downloadFolder(
    folder: string,
    options: Types.DownloadFolderOptions = {},
  ): Promise<Types.FolderReport> {
    const { FolderDownload, downloadCodec } = await folders()
    return this.#transfer(options, folder, async (started) => {
      const codec = downloadCodec(await decryptorOf(options))
      const from = await locateFolder(started.call, withPassword(folder, options))
      if (options.delete && options.output === undefined && localNameOf(from) === '.')
        throw new UsageError('--delete needs a folder with a name. Give it one with -o.')
      const download = {
        ...from,
        folder: await unambiguous(options.output ?? join(options.parent ?? '', localNameOf(from))),
        isNamedByLink: isUrl(folder) && options.output === undefined,
      }
      return new FolderDownload(started, download, options, codec).run()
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
    const started = this.#start(options, undefined, QUERY_PATIENCE)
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
    const { call, end } = this.#start(options, undefined, QUERY_PATIENCE)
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
    const started = this.#start(options, file, TRANSFER_PATIENCE)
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
    const { call, end } = this.#start(options, undefined, QUERY_PATIENCE)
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
    const started = this.#start(options, file, QUERY_PATIENCE)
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

  links(options: Types.CallOptions = {}): Promise<LinkRecord[]> {
    return this.#query(
      options,
      undefined,
      async (call) =>
        (await askJson<{ links: LinkRecord[] }>(call, this.#settings.server, 'api/links')).links,
    )
  }

  /** Gives a link a new end. It takes the link's id or its URL. */
  extendLink(link: string, options: Types.ExpiryOptions = {}): Promise<LinkRecord> {
    return this.#query(options, undefined, (call) => extendLink(call, link, options))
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
    const { call, end } = this.#start(options, about, QUERY_PATIENCE)
    return work(call).finally(end)
  }

  #transfer<T>(
    options: Types.TransferOptions,
    about: string | undefined,
    work: (started: Started) => Promise<T>,
  ): Promise<T> {
    const started = this.#start(options, about, TRANSFER_PATIENCE)
    return work(started).finally(started.end)
  }

  #start(
    options: Types.TransferOptions & Types.EncryptOptions & Types.AsOfOptions,
    about: string | undefined,
    patience: number,
  ): Started {
    const settings = lookingBack(this.#settings, options.asOf)
    if (options.asOf !== undefined && about && isUrl(about))
      throw new UsageError(
        'A URL or a link has no history. Give --as-of the name or id of a file or folder on your server.',
      )
    const chosen = options.connections === 'auto' ? undefined : options.connections
    const size = amount(chosen, 'connections', 1, MOST_CONNECTIONS) && Math.floor(chosen as number)
    const throttle = new Throttle(amount(options.limitRate, 'limitRate', 1))
    const home = (about && isUrl(about) ? parseAddress(about, 'file') : settings.server).origin
    const stop = new AbortController()
    allowManyListeners(stop.signal)
    const notice = (told: Types.Notice): void => options.onNotice?.(told)
    const policy = {
      retryFor: settings.retryFor ?? patience,
      isChosen: settings.retryFor !== undefined,
      notice,
    }
    const call = new Call(
      { settings, transport: this.#transport, policy, home, told: { ofGivingWay: false } },
      stop.signal,
    )
    const pool = new Pool(call, { size, throttle })
    const compression = new Compression(encrypts(options) ? 'off' : options.compress, throttle.rate, pool)
    const meter = new Meter(options.onProgress, (error) => stop.abort(error), pool)
    const unlink = onAbort(options.signal, () => stop.abort(options.signal?.reason))
    const end = (): void => {
      meter.stop()
      unlink()
      stop.abort()
      this.#running.delete(stop)
    }
    this.#running.add(stop)
    return { call, meter, throttle, compression, pool, end }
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
