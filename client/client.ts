import { basename, resolve } from 'node:path'
import { Readable } from 'node:stream'
import { allowManyListeners, markHandled, onAbort } from '../platform/concurrency.js'
import type { FileRecord, LinkRecord, SessionRecord } from '../protocol/record.js'
import { asPrefix } from '../protocol/tree.js'
import { MiB } from '../protocol/wire.js'
import { folderNameOf, localNameOf, locateFolder } from './api/folders.js'
import { extendLink, invite, revokeLink, share } from './api/links.js'
import { addressOf, lookUp, mayBeId, noSuchFile } from './api/lookup.js'
import { askJson, contentUrl, fetchRecord, listFiles } from './api/requests.js'
import { verify } from './api/verify.js'
import { downloadFile } from './download/file.js'
import { streamFile } from './download/stream.js'
import { hasStatus, UsageError } from './errors.js'
import type { RemoteFolder } from './folder/remote-tree.js'
import { Call } from './http/call.js'
import { NodeTransport } from './http/transport.js'
import { isUrl, parseAddress, withPassword, withSlashes } from './http/urls.js'
import { decryptorOf, encryptorOf, encrypts, storedName } from './keys.js'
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
const MOST_CONNECTIONS = 64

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
      const job = { ...started, gauge: started.meter.gauge(), target, name, metadata, onUrl: options.onUrl }
      if (typeof source === 'string') return uploadFile(job, source, encryptor)
      return (encryptor?.stream ?? uploadStream)(job, source instanceof Uint8Array ? [source] : source)
    })
  }

  /** Uploads every file under `path`, named `<folder>/<relative path>`. Files that are there already are skipped. */
  async uploadFolder(path: string, options: Types.UploadFolderOptions = {}): Promise<Types.FolderReport> {
    const prefix = asPrefix(options.name ?? basename(resolve(path)))
    const endpoint = endpointOf(options)
    const { filename: _filename, ...metadata } = metadataFor(prefix || path, options.metadata)
    const { FolderJob, FolderUpload } = await folders()
    return this.#transfer(options, endpoint?.href, async (started) => {
      const [job, encryptor] = [new FolderJob(started, options), await encryptorOf(options)]
      const target = await Target.find(started.call, endpoint, chunkSizeOf(options))
      return new FolderUpload(job, {
        target,
        folder: path,
        prefix,
        metadata,
        rateLimit: started.throttle.rate,
        encryptor,
      }).run()
    })
  }

  /** Downloads a file of this server's, or any URL. The same call resumes what an earlier one left. */
  async download(file: string, options: Types.DownloadOptions = {}): Promise<Types.TransferResult> {
    const checked = { ...options, sha256: expectedSha256(options.sha256) }
    return this.#transfer(options, file, async (started) =>
      downloadFile(
        { ...started, gauge: started.meter.gauge() },
        withPassword(file, options),
        checked,
        (await decryptorOf(options))?.decrypt,
      ),
    )
  }

  /** Downloads every file whose name starts with `folder/`, or what a link to a folder shares. */
  async downloadFolder(
    folder: string,
    options: Types.DownloadFolderOptions = {},
  ): Promise<Types.FolderReport> {
    const { FolderJob, FolderDownload } = await folders()
    return this.#transfer(options, folder, async (started) => {
      const job = new FolderJob(started, options)
      const decryptor = await decryptorOf(options)
      const from = await locateFolder(started.call, withPassword(folder, options))
      if (options.delete && options.output === undefined && localNameOf(from) === '.')
        throw new UsageError('--delete needs a folder with a name. Give it one with -o.')
      return new FolderDownload(job, from, options.output ?? localNameOf(from), options, decryptor).run()
    })
  }

  /** The name of the local folder for `reference`, if that means a folder rather than a file. */
  async folderName(
    reference: string,
    options: Types.CallOptions & Types.PasswordOptions = {},
  ): Promise<string | undefined> {
    return this.#transfer(options, reference, ({ call }) =>
      folderNameOf(call, withPassword(reference, options)),
    )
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
    const { FolderJob, verifyFolder } = await folders()
    const started = this.#start(options, undefined, QUERY_PATIENCE)
    const run = async (): Promise<Types.FolderVerification> =>
      verifyFolder(new FolderJob(started, options), this.#folder(folder), options)
    return run().finally(started.end)
  }

  /** Deletes every version of everything under `folder/`. */
  async removeFolder(
    folder: string,
    options: Types.RemoveFolderOptions = {},
  ): Promise<{ files: number; size: number }> {
    if (this.#folder(folder).prefix === '') throw new UsageError('Name the folder to delete.')
    const { removeFolder } = await folders()
    return this.#query(options, undefined, (call) => removeFolder(call, this.#folder(folder), options))
  }

  /** What is directly in `folder/`, with the count and size of each folder in it. */
  async *listFolder(folder = '', options: Types.CallOptions = {}): AsyncGenerator<Types.LevelEntry> {
    const { listLevel } = await folders()
    const { call, end } = this.#start(options, undefined, QUERY_PATIENCE)
    try {
      yield* listLevel(call, this.#folder(folder))
    } finally {
      end()
    }
  }

  /** A file's content as a stream that resumes by itself. From a Longhaul server it holds only checked blocks. */
  createReadStream(file: string, options: Types.StreamOptions = {}): Readable {
    const checked = { ...options, sha256: expectedSha256(options.sha256) }
    const started = this.#start(options, file, TRANSFER_PATIENCE)
    const decrypting = markHandled(decryptorOf(options).then((decryptor) => decryptor?.decrypt))
    const chunks = streamFile(
      { ...started, gauge: started.meter.gauge() },
      withPassword(file, options),
      checked,
      decrypting,
    )
    const stream = new Readable({
      read: () =>
        void chunks.next().then(
          ({ value }) => stream.push(value ?? null),
          (error: Error) => stream.destroy(error),
        ),
      destroy: (error, done) => {
        unlink()
        started.end()
        chunks.return(undefined).then(
          () => done(error),
          () => done(error),
        )
      },
    })
    const { signal } = started.call
    const unlink = onAbort(signal, () => process.nextTick(() => stream.destroy(signal.reason)))
    return stream
  }

  /** Every file that the caller may see, by name, and newest first among equal names. */
  async *list(options: Types.ListOptions = {}): AsyncGenerator<FileRecord> {
    const { call, end } = this.#start(options, undefined, QUERY_PATIENCE)
    try {
      yield* listFiles(call, this.#settings.server, { prefix: options.prefix })
    } finally {
      end()
    }
  }

  info(file: string, options: Types.CallOptions = {}): Promise<FileRecord> {
    return this.#query(options, file, async (call) => (await lookUp(call, file)).record)
  }

  /** Takes an id or a URL, never a name, which several files may share. */
  remove(id: string, options: Types.CallOptions = {}): Promise<void> {
    return this.#query(options, id, async (call) => {
      const address = addressOf(id, this.#settings.server)
      const missing = noSuchFile('id', address.id)
      if (!mayBeId(address.id)) throw missing
      await fetchRecord(call, address).catch((error: unknown) => {
        throw hasStatus(error, 404) && error.code === 'not_found' ? missing : error
      })
      await askJson(call, address.root, contentUrl(address), 'DELETE').catch((error: unknown) => {
        // It was there a moment ago, so this is the repeat of a request whose answer was lost.
        if (!hasStatus(error, 404)) throw error
      })
    })
  }

  /** Has the server read the stored file again. Throws an IntegrityError if it, or `localFile`, is not as recorded. */
  async verify(file: string, options: Types.VerifyOptions = {}): Promise<FileRecord> {
    const { call, meter, end } = this.#start(options, file, QUERY_PATIENCE)
    return verify(call, meter.gauge(), file, options.localFile).finally(end)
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

  #folder(name: string): RemoteFolder {
    return { root: this.#settings.server, prefix: asPrefix(withSlashes(name)) }
  }

  async #query<T>(
    options: Types.CallOptions,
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
    options: Types.TransferOptions & Types.EncryptOptions,
    about: string | undefined,
    patience: number,
  ): Started {
    const settings = this.#settings
    const connections = Math.floor(amount(options.connections, 'connections', 1, MOST_CONNECTIONS) ?? 1)
    const throttle = new Throttle(amount(options.limitRate, 'limitRate', 1))
    const compression = new Compression(encrypts(options) ? 'off' : options.compress, throttle.rate)
    const home = (about && isUrl(about) ? parseAddress(about, 'file') : settings.server).origin
    const stop = new AbortController()
    allowManyListeners(stop.signal)
    const unlink = onAbort(options.signal, () => stop.abort(options.signal?.reason))
    const notice = (told: Types.Notice): void => options.onNotice?.(told)
    const policy = {
      retryFor: settings.retryFor ?? patience,
      isChosen: settings.retryFor !== undefined,
      notice,
    }
    const meter = new Meter(options.onProgress, (error) => stop.abort(error))
    const end = (): void => {
      meter.stop()
      unlink()
      stop.abort()
      this.#running.delete(stop)
    }
    this.#running.add(stop)
    return {
      call: new Call({ settings, transport: this.#transport, policy, home }, stop.signal),
      meter,
      throttle,
      compression,
      connections,
      end,
    }
  }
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
