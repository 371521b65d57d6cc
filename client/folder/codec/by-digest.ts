/** Comparing local files and links with stored ones that have the very same bytes. */
import type { TreeEntry } from '../../../protocol/tree.js'
import { awaitSha256 } from '../../api/requests.js'
import type { Transfer } from '../../transfer/transfer.js'
import { readLarge, readSmall } from '../hashing.js'
import { entryOf, type Item } from '../item.js'
import type { LocalEntry } from '../local-tree.js'
import { hashPublished } from '../remote-tree.js'

export function haveOneSize(local: LocalEntry, stored: TreeEntry | undefined): boolean {
  return local.size === stored?.size
}

/** Undefined while either SHA-256 is unknown. */
export function haveOneDigest(item: Item): boolean | undefined {
  const stored = item.remote?.entry.sha256
  return item.sha256 && stored ? item.sha256 === stored : undefined
}

export async function compareSmall(
  items: Item[],
  root: URL,
  { call }: Transfer,
): Promise<(boolean | undefined)[]> {
  await Promise.all([
    hashPublished(call, root, items.map(entryOf)),
    readSmall(items.filter(({ sha256 }) => !sha256)),
  ])
  return items.map(haveOneDigest)
}

/** A local file that cannot be read differs, and keeps no SHA-256. Copying it shows why. */
export async function compareOne(item: Item, root: URL, { call }: Transfer): Promise<boolean> {
  const stored = entryOf(item)
  await (item.local?.kind === 'link' ? readSmall([item]) : readLarge(item, call))
  stored.sha256 ??= await awaitSha256(call, { root, id: stored.id })
  return item.sha256 === stored.sha256
}
