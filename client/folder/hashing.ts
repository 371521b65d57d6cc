import type { Call } from '../http/call.js'
import { hashFile } from '../transfer/transfer.js'
import { fileThread } from './file-thread.js'
import type { Item } from './item.js'

/** Finds the SHA-256 of small local files. With `keep`, returns their contents; one that has changed has none. */
export async function readSmall(items: Item[], keep = false): Promise<(Buffer | undefined)[]> {
  if (items.length === 0) return []
  const files = items.map(({ file, local }) => ({
    path: file,
    size: local?.size ?? 0,
    identity: local?.identity ?? '',
    isLink: local?.kind === 'link',
  }))
  const { sums, bytes } = await fileThread.call('read', { files, keep })
  let end = 0
  return items.map((item, index) => {
    const { size } = files[index] as (typeof files)[number]
    item.sha256 = sums[index]
    end += size
    return bytes && item.sha256 ? Buffer.from(bytes.buffer, end - size, size) : undefined
  })
}

/** The same for a file of any size. One that cannot be read keeps none. */
export async function readLarge(item: Item, { signal }: Call): Promise<void> {
  item.sha256 ??= (await hashFile(item.file, item.local?.size ?? 0, signal).catch(() => undefined))?.sha256
  signal.throwIfAborted()
}
