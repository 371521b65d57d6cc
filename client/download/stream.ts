import { Readable } from 'node:stream'
import { BackgroundHash } from '../../integrity/background-hash.js'
import { onAbort, Wakeup } from '../../platform/concurrency.js'
import { quoted } from '../../protocol/text.js'
import { KiB } from '../../protocol/wire.js'
import { LonghaulError } from '../errors.js'
import type { Transfer } from '../transfer/transfer.js'
import type { StreamOptions } from '../types.js'
import { announce, contentOf, resultOf } from './content.js'
import type { Decrypt, Write } from './decrypting.js'
import { CannotContinue } from './fetch-span.js'
import { refuseRedirectedPage } from './interception.js'
import { encryptedName, findRemote } from './remote.js'
import { runDownload, type Sink } from './run.js'

const CHUNK_SIZE = 64 * KiB

/** Writes a remote file in order. It ends without an error only if the whole matched its SHA-256, where there is one. */
export async function streamFile(
  transfer: Transfer,
  given: string,
  options: StreamOptions,
  decrypt: Decrypt | undefined,
  write: Write,
): Promise<void> {
  const { call, gauge } = transfer
  const reference = decrypt ? await encryptedName(call, given) : given
  const remote = await findRemote(call, reference, async ({ url, name }, response) =>
    refuseRedirectedPage(url, response, name),
  )
  announce(transfer, remote, options.sha256)
  gauge.reset(0, remote.size)
  let size = 0
  async function* written(): AsyncGenerator<Buffer> {
    for await (const bytes of contentOf(transfer, remote, 0, remote.size)) {
      size += bytes.length
      yield bytes
      await write(bytes)
    }
  }
  const fill: Sink['fill'] = async () => {
    if (decrypt) return (await decrypt(transfer, remote)).writeTo(write)
    const sha256 = await BackgroundHash.of(written(), call.signal)
    return { size, sha256 }
  }
  const streamed = await runDownload(call, remote, { fill }).catch((error: unknown) => {
    if (!(error instanceof CannotContinue)) throw error
    throw new LonghaulError(
      'stream_lost',
      `Cannot go on with ${quoted(remote.name)}: ${error.message}. Download it to a file instead.`,
    )
  })
  const result = resultOf(transfer, remote, { ...streamed, skipped: false })
  options.onResult?.(result)
}

/** What `produce` writes, from the first read on. When the stream is destroyed it calls `stop`, which must abort `signal`. */
export function readableOf(
  produce: (write: Write) => Promise<void>,
  signal: AbortSignal,
  stop: () => void,
): Readable {
  const wanted = new Wakeup()
  let producing: Promise<unknown> | undefined
  let isWanted = false
  const write: Write = async (bytes) => {
    for (let start = 0; start < bytes.length; start += CHUNK_SIZE) {
      if (!isWanted) await wanted.wait(signal)
      signal.throwIfAborted()
      isWanted = false
      // Copies, since the reader may keep them; and small ones, which the collector reclaims promptly.
      stream.push(Buffer.from(bytes.subarray(start, start + CHUNK_SIZE)))
    }
  }
  const stream: Readable = new Readable({
    read: () => {
      isWanted = true
      wanted.wake()
      producing ??= produce(write).then(
        () => stream.push(null),
        (error: Error) => stream.destroy(error),
      )
    },
    destroy: (error, done) => {
      unlink()
      stop()
      void Promise.resolve(producing).then(() => done(error))
    },
  })
  const unlink = onAbort(signal, () => process.nextTick(() => stream.destroy(signal.reason)))
  return stream
}
