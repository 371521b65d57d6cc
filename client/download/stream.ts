import { BackgroundHash } from '../../integrity/background-hash.js'
import { quoted } from '../../protocol/text.js'
import { KiB } from '../../protocol/wire.js'
import { LonghaulError } from '../errors.js'
import type { Transfer } from '../transfer/transfer.js'
import type { StreamOptions } from '../types.js'
import { announce, contentOf, mismatch, promisedSha256, resultOf } from './content.js'
import type { Decrypt } from './decrypting.js'
import { CannotContinue } from './fetch-span.js'
import { encryptedName, findRemote, type Remote } from './remote.js'
import { refuseRedirectedPage } from './stand-ins.js'

const CHUNK_SIZE = 64 * KiB

/** Yields a remote file in order. It ends without an error only if the whole matched its SHA-256, where there is one. */
export async function* streamFile(
  transfer: Transfer,
  given: string,
  options: StreamOptions,
  decrypting?: Promise<Decrypt | undefined>,
): AsyncGenerator<Buffer> {
  const decrypt = await decrypting
  const reference = decrypt ? await encryptedName(transfer.call, given) : given
  const remote = await findRemote(transfer.call, reference, async ({ url, name }, response) =>
    refuseRedirectedPage(url, response, name),
  )
  announce(transfer, remote, options.sha256)
  transfer.gauge.reset(0, remote.size)
  let [size, sha256] = [0, '']
  async function* content(): AsyncGenerator<Buffer> {
    sha256 = (yield* decrypt
      ? (await decrypt(transfer, remote)).content()
      : hashed(transfer, remote)) as string
  }
  try {
    for await (const bytes of content()) {
      size += bytes.length
      // Copies, since the reader may keep them; and small ones, which the collector reclaims promptly.
      for (let start = 0; start < bytes.length; start += CHUNK_SIZE)
        yield Buffer.from(bytes.subarray(start, start + CHUNK_SIZE))
    }
  } catch (error) {
    if (!(error instanceof CannotContinue)) throw error
    throw new LonghaulError(
      'stream_lost',
      `Cannot go on with ${quoted(remote.name)}: ${error.message}. Download it to a file instead.`,
    )
  }
  const promised = await promisedSha256(transfer, remote)
  if (promised !== undefined && promised !== sha256) throw mismatch(remote, sha256, promised)
  // Every byte has proved authentic, whether or not anybody has promised a checksum.
  if (decrypt) remote.sha256 = sha256
  const result = resultOf(transfer, remote, { size, sha256, resumedFrom: 0, skipped: false })
  options.onResult?.(result)
}

/** The file's bytes, and in the end their SHA-256. */
async function* hashed(transfer: Transfer, remote: Remote): AsyncGenerator<Buffer, string> {
  const hash = new BackgroundHash()
  try {
    for await (const bytes of contentOf(transfer, remote, 0, remote.size)) {
      await hash.add(bytes)
      yield bytes
    }
    return await hash.end()
  } finally {
    void hash.end()
  }
}
