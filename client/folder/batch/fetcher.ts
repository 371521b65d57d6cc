import { BadFrame } from '../../../packing/frames.js'
import { unpack } from '../../../packing/unpack.js'
import { sha256Of } from '../../../platform/checksums.js'
import { NOT_IN_BATCH } from '../../../protocol/batch.js'
import type { TreeEntry } from '../../../protocol/tree.js'
import { HEADER } from '../../../protocol/wire.js'
import { hasStatus } from '../../errors.js'
import type { Response } from '../../http/messages.js'
import { TransientError } from '../../http/retry.js'
import type { Connection } from '../../pool/connection.js'
import type { Transfer } from '../../transfer/transfer.js'

const LENGTH = 4
/** After this many cuts within one file, it is fetched by itself, which resumes. */
const MOST_CUTS = 2

interface Fetched<Item> {
  bytes: Buffer
  /** The files that came, and matched their SHA-256s. */
  arrived: { item: Item; start: number; size: number }[]
  /** How much of them came on the wire, as a fraction. */
  share: number
}

/** Fetches small files many to a request. The page uses it too. */
export async function fetchBatch<Item>(
  { call, pool, gauge, throttle, compression }: Transfer,
  root: URL,
  items: Item[],
  entryOf: (item: Item) => Pick<TreeEntry, 'id' | 'size' | 'sha256'>,
): Promise<Fetched<Item>> {
  const entries = items.map(entryOf)
  const bytes = Buffer.allocUnsafeSlow(entries.reduce((sum, { size }) => sum + LENGTH + size, 0))
  const starts: (number | undefined)[] = []
  const retrier = call.retrier()
  pool.aimAt(root)
  /** Where the next file's length is. */
  let next = 0
  let cuts = 0
  let saved = 0
  const onUnpacked = (length: number, kept: number): void => {
    gauge.count(kept)
    gauge.save(length - kept)
    saved += length - kept
  }
  const outcome = (): Fetched<Item> => ({
    bytes,
    arrived: items.flatMap((item, index) => {
      const start = starts[index]
      return start === undefined ? [] : { item, start, size: entryOf(item).size }
    }),
    share: Math.max(0, 1 - saved / bytes.length),
  })
  const damaged = (): TransientError =>
    new TransientError(`A batch from ${root.origin} was damaged on the way.`)
  const takeWhole = (filled: number): void => {
    for (
      let entry = entries[starts.length];
      entry && next + LENGTH <= filled;
      entry = entries[starts.length]
    ) {
      const length = bytes.readUInt32BE(next)
      if (length !== NOT_IN_BATCH && length !== entry.size) throw damaged()
      const start = next + LENGTH
      const end = next + LENGTH + (length === NOT_IN_BATCH ? 0 : length)
      if (end > filled) return
      starts.push(
        length !== NOT_IN_BATCH && sha256Of(bytes.subarray(start, end)) === entry.sha256 ? start : undefined,
      )
      ;[next, cuts] = [end, 0]
      retrier.progressed()
    }
  }
  for (let hasFailed = false; starts.length < entries.length; hasFailed = true) {
    let filled = next
    const from = next
    // A compressed frame counts only when it is whole, which a bad link may not allow.
    const advice = { ...compression.advise(), ...(hasFailed && { compress: 'off' as const }) }
    const tell = compression.watch(advice)
    let answer: Response | undefined
    const fetchRest = async (connection: Connection): Promise<void> => {
      const ids = JSON.stringify({ ids: entries.slice(starts.length).map(({ id }) => id) })
      const headers = { 'content-type': 'application/json', [HEADER.pack]: advice.compress }
      const response = await connection.call.send({
        method: 'POST',
        url: new URL('api/batches/read', root),
        root,
        headers,
        body: () => ids,
      })
      const chunks = throttle.pace(response.chunks(), call.signal)
      const isPacked = response.header(HEADER.packed) !== undefined
      for await (const chunk of isPacked
        ? unpack(chunks, { most: bytes.length - filled, isFleeting: true, onUnpacked })
        : chunks) {
        filled += chunk.copy(bytes, filled)
        connection.moved(chunk.length)
        if (!isPacked) gauge.count(chunk.length)
        gauge.reset(Math.max(0, filled - LENGTH * entries.length))
        takeWhole(filled)
      }
      if (starts.length < entries.length)
        throw new TransientError(`${root.origin} sent less than was asked for.`)
      answer = response
    }
    try {
      await pool.use(call, fetchRest)
    } catch (error) {
      // The ids were damaged on the way, or a proxy caps bodies.
      if (hasStatus(error, 400, 413)) return outcome()
      await retrier.after(error instanceof BadFrame ? damaged() : error)
      if (filled === next || ++cuts < MOST_CUTS) continue
      starts.push(undefined)
      cuts = 0
    } finally {
      tell(answer ? filled - from : 0, answer)
    }
  }
  return outcome()
}
