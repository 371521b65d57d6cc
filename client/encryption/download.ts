/** Downloads an age file as its plain content. A local copy is checked by making the age file of it again, in memory. */

import { BackgroundHash } from '../../integrity/background-hash.js'
import { BlockSummer, differingBlocks } from '../../integrity/block-summer.js'
import { sha256Of } from '../../platform/checksums.js'
import { readFully, withFile } from '../../platform/durable.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { BLOCK_SIZE, blockStart } from '../../protocol/wire.js'
import { sumsOf } from '../download/checked-blocks.js'
import { contentOf } from '../download/content.js'
import type { Decrypting, Write } from '../download/decrypting.js'
import type { PartFile } from '../download/part-file.js'
import { sourceOf } from '../download/part-sink.js'
import type { Remote } from '../download/remote.js'
import type { Sink } from '../download/run.js'
import { isNamedAlike } from '../download/same-file.js'
import { IntegrityError } from '../errors.js'
import type { Transfer } from '../transfer/transfer.js'
import { headLengthIn, type Identities } from './keys.js'
import { openChunks } from './opening.js'
import { CHUNK, type Envelope, skipping, TAG } from './payload.js'
import { sealFile } from './sealing.js'

export class Decryption implements Decrypting {
  /** The file from its start, of which only the first block has been fetched. It can be gone through once. */
  #fromStart: AsyncIterable<Buffer> | undefined
  #sha256: string | undefined

  private constructor(
    private readonly transfer: Transfer,
    private readonly remote: Remote,
    private readonly envelope: Envelope,
    start: Buffer,
    private readonly rest: AsyncGenerator<Buffer>,
  ) {
    this.#fromStart = (async function* (): AsyncGenerator<Buffer> {
      yield start
      yield* rest
    })()
  }

  /** Throws for a wrong key, having asked for one block at most. */
  static async begin(transfer: Transfer, remote: Remote, identities: Identities): Promise<Decryption> {
    async function* pieces(): AsyncGenerator<Buffer> {
      // Another server may allow only one request.
      const split = remote.longhaul && (remote.size ?? Number.POSITIVE_INFINITY) > BLOCK_SIZE ? BLOCK_SIZE : 0
      if (split > 0) yield* contentOf(transfer, remote, 0, split)
      yield* contentOf(transfer, remote, split, remote.size)
    }
    transfer.gauge.reset(0, remote.size)
    const rest = pieces()
    let start = Buffer.alloc(0)
    try {
      while (headLengthIn(start) === undefined && start.length < BLOCK_SIZE) {
        const { value } = await rest.next()
        if (!value) break
        start = Buffer.concat([start, value])
      }
      return new Decryption(transfer, remote, await identities.open(start, remote.name), start, rest)
    } catch (error) {
      await rest.return(undefined)
      throw error
    }
  }

  get size(): number | null {
    return this.remote.size === null ? null : this.envelope.plainSizeFor(this.remote.size)
  }

  /** The plain bytes from `position`, a chunk's start. Given the start, it also finds the age file's SHA-256. */
  async *#content(position: number): AsyncGenerator<Buffer> {
    const transfer = this.transfer
    const remote = this.remote
    const envelope = this.envelope
    const offset = envelope.offsetOf(position / CHUNK)
    const from = position === 0 ? 0 : blockStart(offset)
    const kept = from === 0 ? this.#fromStart : undefined
    this.#fromStart = undefined
    if (!kept) await this.close()
    if (!kept) transfer.gauge.reset(from, remote.size)
    const hash = from === 0 ? new BackgroundHash() : undefined
    async function* sealed(): AsyncGenerator<Buffer> {
      for await (const bytes of kept ?? contentOf(transfer, remote, from, remote.size)) {
        await hash?.add(bytes)
        yield bytes
      }
    }
    try {
      yield* openChunks(envelope, skipping(sealed(), offset - from), remote.name, position / CHUNK)
      this.#sha256 = await hash?.end()
    } finally {
      void hash?.end()
    }
  }

  async writeTo(write: Write): ReturnType<Sink['fill']> {
    let size = 0
    for await (const bytes of this.#content(0)) {
      size += bytes.length
      await write(bytes)
    }
    return { size, sha256: this.#sha256 as string, isAuthentic: true }
  }

  sinkOf(part: PartFile): Sink {
    const remote = this.remote
    const version = sourceOf(remote)
    // A validator is only the server's word. The head proves that the rest is of the same file.
    const source = `${version} decrypted ${sha256Of(this.envelope.head)}`
    const origin = version === undefined ? undefined : { source, url: remote.fingerprints }
    let from = 0
    let summer: BlockSummer
    return {
      open: async () => {
        const saved = await part.readCheckpoint()
        const isSame = remote.longhaul || isNamedAlike(saved?.url, remote)
        const span = origin && saved?.source === source && isSame ? saved.spans[0] : undefined
        // The last chunk is always fetched, since only it shows that the file ends there.
        if (span?.start === 0)
          from = Math.min(span.end, await part.length(), Math.max(0, (this.size ?? span.end) - 1))
        from -= from % CHUNK
        return from
      },
      fill: async () => {
        await part.begin(origin, from > 0 ? [{ start: 0, end: from }] : [])
        await this.#fetchInto(part, from)
        const size = part.prefixLength
        if (from === 0) return { size, sha256: this.#sha256 as string, isAuthentic: true }
        summer = new BlockSummer()
        return { size, sha256: await this.sha256Of(part.path, size, summer) }
      },
      mend: async (nth) => {
        if (from === 0) return part.remove().then(() => false)
        from = nth > 1 ? 0 : await this.#soundLength(summer)
        const message = `${quoted(part.path)} was damaged; fetching it again from ${formatSize(from)}.`
        this.transfer.call.notice('repairing', message)
        return true
      },
    }
  }

  /** Of the age file that this plain file makes under the remote one's key. */
  sha256Of(path: string, size: number, summer?: BlockSummer): Promise<string> {
    this.transfer.gauge.verifying()
    const envelope = this.envelope
    return withFile(path, 'r', (file) => {
      const read = async (buffer: Buffer, position: number): Promise<Buffer> =>
        buffer.subarray(0, await readFully(file, buffer, position))
      async function* sealed(): AsyncGenerator<Buffer> {
        for await (const piece of sealFile(envelope, { size, read })) {
          summer?.add(piece)
          yield piece
        }
      }
      return BackgroundHash.of(sealed(), this.transfer.call.signal)
    })
  }

  async close(): Promise<void> {
    await this.rest.return(undefined)
  }

  async #fetchInto(part: PartFile, from: number): Promise<void> {
    try {
      await part.fill(this.#content(from), from, undefined, {
        isMending: false,
        size: null,
      })
    } catch (error) {
      // No later run could get further.
      if (error instanceof IntegrityError && error.code === 'not_authentic') await part.remove()
      throw error
    }
    await part.flush()
  }

  /** How much of the plain file comes before the first block that the server's checksums disown. */
  async #soundLength(summer: BlockSummer): Promise<number> {
    const { longhaul } = this.remote
    const ours = summer.withTail()
    const [wrong = 0] = longhaul
      ? differingBlocks(await sumsOf(this.transfer.call, longhaul, 0, ours.length), ours)
      : []
    return Math.max(0, Math.floor((wrong * BLOCK_SIZE - this.envelope.head.length) / (CHUNK + TAG))) * CHUNK
  }
}
