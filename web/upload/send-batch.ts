/** Small files, many to a request. */
import type { BatchBody, BatchSender, Outcome } from '../../client/folder/batch/sender.js'
import type { Call } from '../../client/http/call.js'
import { BATCH_PREFIX, type BatchFile } from '../../protocol/batch.js'
import { readSmall, Unreadable } from './checksums.js'
import { type Activity, type Item, isFolder, metadataOf, storedName } from './item.js'

type Outgoing = BatchFile & { content: Uint8Array; index: number }

/** For each item: what it was stored as, why it was not, or undefined if it must be sent by itself. */
export async function sendBatch(
  call: Call,
  sender: BatchSender,
  items: Item[],
  activity: Activity,
): Promise<({ id: string; sha256: string } | Error | undefined)[]> {
  const reads = await readSmall(
    items.map(({ file }) => file ?? new Blob()),
    call.signal,
  )
  const names = new Set<string>()
  const outgoing = items.flatMap((item, index): Outgoing[] => {
    const { size, like } = item
    const name = storedName(item)
    const read = reads[index]
    if (!read || names.has(name) || like?.sha256 === read.sha256) return []
    names.add(name)
    return [
      {
        ...read,
        name,
        size,
        index,
        ...(isFolder(item) ? { kind: 'folder' } : { metadata: metadataOf(item) }),
      },
    ]
  })
  const outcomes = await sender.send(call, outgoing, (manifest, batch) =>
    bodyOf(manifest, batch, call, activity),
  )
  const byIndex = new Map<number, Outcome>(outgoing.map(({ index }, place) => [index, outcomes[place]]))
  return items.map(({ like }, index) => {
    const read = reads[index]
    const outcome = byIndex.get(index)
    if (!read) return new Unreadable()
    if (!outcome) return !byIndex.has(index) && like?.sha256 === read.sha256 ? like : undefined
    return 'id' in outcome ? { id: outcome.id, sha256: read.sha256 } : new Error(outcome.detail)
  })
}

async function bodyOf(
  manifest: string,
  batch: Outgoing[],
  call: Call,
  activity: Activity,
): Promise<BatchBody> {
  const [read] = await readSmall([new Blob([manifest])], call.signal)
  if (!read) throw new Unreadable()
  const parts = [read.content, ...batch.flatMap(({ content, held }) => (held ? [] : [content]))]
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.byteLength, BATCH_PREFIX))
  new DataView(whole.buffer).setUint32(0, read.content.byteLength)
  whole.set(
    (read.sha256.match(/../g) ?? []).map((pair) => Number.parseInt(pair, 16)),
    4,
  )
  let end = BATCH_PREFIX
  for (const part of parts) {
    whole.set(part, end)
    end += part.byteLength
  }
  const size = batch.reduce((sum, file) => sum + (file.held ? 0 : file.size), 0)
  const onSent = (bytes: number): void => {
    activity.position = Math.floor((size * bytes) / end)
  }
  return {
    length: end,
    request: { body: () => new Blob([whole]), headers: { 'content-length': String(end) }, onSent },
  }
}
