/** Local files, links and empty folders as the entries of a batch. */

import { sha256Of } from '../../../platform/checksums.js'
import { attributesOf } from '../../../platform/file-facts.js'
import type { Outgoing } from '../batch/body.js'
import type { UploadCodec } from '../codec/codec.js'
import { readSmall } from '../hashing.js'
import type { Item } from '../item.js'

const EMPTY = { content: Buffer.alloc(0), sha256: sha256Of('') }

/** A file that cannot be read, or is changing, is left out. With `checksum` only a second reading tells that. */
export async function readOutgoing(
  items: Item[],
  codec: UploadCodec,
  checksum = false,
): Promise<(Outgoing & { item: Item })[]> {
  const readable = items.filter(({ local }) => local?.kind !== 'folder')
  const read = await readSmall(readable, true)
  const contents = new Map(readable.map((item, index) => [item, read[index]]))
  if (checksum) {
    const first = readable.map(({ sha256 }) => sha256)
    await readSmall(readable)
    for (const [index, item] of readable.entries()) if (item.sha256 !== first[index]) contents.delete(item)
  }
  const outgoing: (Outgoing & { item: Item })[] = []
  for (const item of items) {
    const { name, local, remote } = item
    const kind = local?.kind === 'folder' || local?.kind === 'link' ? local.kind : undefined
    const plain = contents.get(item)
    const stored =
      kind === 'folder'
        ? EMPTY
        : plain &&
          (kind ? { content: plain, sha256: item.sha256 as string } : await codec.encode(item, plain))
    if (!stored || !local) continue
    const { content, sha256 } = stored
    const metadata = kind ? undefined : attributesOf(local)
    const after = remote?.supersededBy
    outgoing.push({
      item,
      name,
      size: content.length,
      sha256,
      metadata,
      kind,
      after,
      content,
      held: undefined,
      sent: undefined,
    })
  }
  return outgoing
}
