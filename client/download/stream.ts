import { createHash } from 'node:crypto'
import { quoted } from '../../protocol/text.js'
import { KiB } from '../../protocol/wire.js'
import { LonghaulError } from '../errors.js'
import type { Transfer } from '../transfer/transfer.js'
import type { StreamOptions } from '../types.js'
import { announce, contentOf, mismatch, promisedSha256, resultOf } from './content.js'
import { CannotContinue } from './fetch-span.js'
import { findRemote } from './remote.js'
import { refuseRedirectedPage } from './stand-ins.js'

const CHUNK_SIZE = 64 * KiB

/** Yields a remote file in order. It ends without an error only if the whole matched its SHA-256, where there is one. */
export async function* streamFile(
  transfer: Transfer,
  reference: string,
  options: StreamOptions,
): AsyncGenerator<Buffer> {
  const remote = await findRemote(transfer.call, reference, async ({ url, name }, response) =>
    refuseRedirectedPage(url, response, name),
  )
  announce(transfer, remote, options.sha256)
  transfer.gauge.reset(0, remote.size)
  const hash = createHash('sha256')
  let size = 0
  try {
    for await (const bytes of contentOf(transfer, remote, 0, remote.size)) {
      hash.update(bytes)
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
  const sha256 = hash.digest('hex')
  const promised = await promisedSha256(transfer, remote)
  if (promised !== undefined && promised !== sha256) throw mismatch(remote, sha256, promised)
  const result = resultOf(transfer, remote, { size, sha256, resumedFrom: 0, skipped: false })
  options.onResult?.(result)
}
