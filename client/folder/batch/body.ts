/** A batch as the body of a request: packed where that saves, paced, and counted. */
import { createHash } from 'node:crypto'
import { packWhole } from '../../../packing/pack.js'
import { hasHoles } from '../../../platform/sparse.js'
import { freeChunks } from '../../../platform/tuning/free-chunks.js'
import { BATCH_PREFIX, type BatchFile } from '../../../protocol/batch.js'
import { HEADER, KiB } from '../../../protocol/wire.js'
import type { Transfer } from '../../transfer/transfer.js'
import type { BatchBody } from './sender.js'

const PIECE = 64 * KiB

/** `sent` is its share of what went on the wire, once it has. */
export type Outgoing = BatchFile & { content: Buffer; sent?: number }

export async function batchBody(
  { call, gauge, throttle, compression }: Transfer,
  manifest: string,
  batch: Outgoing[],
): Promise<BatchBody> {
  const whole = encode(Buffer.from(manifest), batch)
  const size = batch.reduce((sum, file) => sum + (file.held ? 0 : file.size), 0)
  const advice = compression.advise()
  const isPacked = advice.compress !== 'off' || hasHoles(whole)
  const bytes = isPacked ? await packWhole(whole, advice.compress) : whole
  const share = Math.min(1, bytes.length / whole.length)
  async function* pieces(): AsyncGenerator<Buffer> {
    for (let start = 0; start < bytes.length; start += PIECE) yield bytes.subarray(start, start + PIECE)
  }
  async function* body(): AsyncGenerator<Buffer> {
    let sent = 0
    for await (const piece of throttle.pace(pieces(), call.signal)) {
      sent += piece.length
      gauge.count(piece.length)
      gauge.reset(Math.floor((size * sent) / bytes.length))
      yield piece
    }
  }
  const tell = compression.watch(advice)
  return {
    length: whole.length,
    request: {
      body,
      headers: {
        'content-length': String(bytes.length),
        ...(isPacked && { [HEADER.packed]: String(whole.length) }),
      },
    },
    onEnd: (response) => tell(response && !batch.some(({ held }) => held) ? whole.length : 0, response),
    onAnswer: (answers) => {
      // The server has read all of it, so no socket has it any more.
      freeChunks([...new Set([whole, bytes])])
      for (const [index, file] of batch.entries()) {
        file.sent = file.held ? 0 : Math.ceil(file.size * share)
        if ('id' in (answers[index] ?? {})) gauge.save(file.size - file.sent)
      }
    },
  }
}

function encode(manifest: Buffer, batch: Outgoing[]): Buffer {
  const prefix = Buffer.alloc(BATCH_PREFIX)
  createHash('sha256').update(manifest).digest().copy(prefix, prefix.writeUInt32BE(manifest.length))
  return Buffer.concat([prefix, manifest, ...batch.flatMap(({ content, held }) => (held ? [] : [content]))])
}
