import { NOT_IN_BATCH } from '../../protocol/batch.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { hasStatus } from '../errors.js'
import { Setback } from '../http/retry.js'
import { sha256Of, type Transfer } from '../transfer/transfer.js'

const LENGTH = 4
/** After this many cuts within one file, it is fetched by itself, which resumes. */
const MOST_CUTS = 2

/** Fetches small files many to a request. For each, where it is in `bytes`; undefined unless it matched its SHA-256. */
export async function fetchBatch(
  { call, gauge, throttle }: Transfer,
  root: URL,
  entries: TreeEntry[],
): Promise<{ bytes: Buffer; starts: (number | undefined)[] }> {
  const bytes = Buffer.allocUnsafeSlow(entries.reduce((sum, { size }) => sum + LENGTH + size, 0))
  const starts: (number | undefined)[] = []
  const retrier = call.retrier()
  /** Where the next file's length is. */
  let next = 0
  let cuts = 0
  const takeWhole = (filled: number): void => {
    for (
      let entry = entries[starts.length];
      entry && next + LENGTH <= filled;
      entry = entries[starts.length]
    ) {
      const length = bytes.readUInt32BE(next)
      if (length !== NOT_IN_BATCH && length !== entry.size)
        throw new Setback(`A batch from ${root.origin} was damaged on the way.`)
      const [start, end] = [next + LENGTH, next + LENGTH + (length === NOT_IN_BATCH ? 0 : length)]
      if (end > filled) return
      starts.push(
        length !== NOT_IN_BATCH && sha256Of(bytes.subarray(start, end)) === entry.sha256 ? start : undefined,
      )
      ;[next, cuts] = [end, 0]
      retrier.progressed()
    }
  }
  while (starts.length < entries.length) {
    let filled = next
    try {
      const ids = JSON.stringify({ ids: entries.slice(starts.length).map(({ id }) => id) })
      const headers = { 'content-type': 'application/json' }
      const response = await call.send({
        method: 'POST',
        url: new URL('api/batches/read', root),
        root,
        headers,
        body: () => ids,
      })
      for await (const chunk of throttle.pace(response.chunks(), call.signal)) {
        filled += chunk.copy(bytes, filled)
        gauge.count(chunk.length)
        gauge.reset(Math.max(0, filled - LENGTH * entries.length))
        takeWhole(filled)
      }
      if (starts.length < entries.length) throw new Setback(`${root.origin} sent less than was asked for.`)
    } catch (error) {
      // The ids were damaged on the way, or a proxy caps bodies.
      if (hasStatus(error, 400, 413)) return { bytes, starts }
      await retrier.after(error)
      if (filled === next || ++cuts < MOST_CUTS) continue
      starts.push(undefined)
      cuts = 0
    }
  }
  return { bytes, starts }
}
