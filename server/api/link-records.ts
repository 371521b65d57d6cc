/** What is said of a link, and how much of it holds. */
import type { LinkRecord, SharedFolder } from '../../protocol/record.js'
import { isReadOnly, nameOf, stateOf } from '../../storage/upload.js'
import type { Link } from '../access/links.js'
import type { Exchange } from '../http/exchange.js'
import type { Services } from '../services.js'
import { listingOf } from '../shares/listing.js'
import { oldestActivityIn } from '../shares/remaining.js'

export function folderOf({ tree }: Link): SharedFolder | undefined {
  return tree && { name: tree.name, prefix: tree.prefix, files: tree.files, size: tree.size }
}

export async function describeLink(
  { rootUrl }: Exchange,
  services: Services,
  link: Link,
): Promise<LinkRecord> {
  const { gate, store, linkHistories, room, submissions } = services
  const isShare = link.kind === 'share'
  const file = link.file && (await store.get(link.file.id))
  const use = isShare ? await linkHistories.of(link) : undefined
  return {
    id: link.id,
    kind: link.kind,
    url: rootUrl + (await gate.links.pathOf(link)),
    owner: link.owner,
    fileId: link.file?.id ?? null,
    folder: folderOf(link),
    into: link.into,
    separate: link.separate,
    maxSize: link.maxSize ?? null,
    createdAt: new Date(link.createdAt).toISOString(),
    expiresAt: new Date(link.expiresAt).toISOString(),
    message: link.message,
    isPrivate: link.isPrivate,
    hasPassword: link.password ? true : undefined,
    fileName: file && !file.retired && file.createdAt === link.file?.createdAt ? nameOf(file) : undefined,
    downloadedAt: use?.downloadedAt,
    downloadStartedAt: use?.downloadStartedAt,
    received: isShare ? undefined : (await room.useOf(link)).received,
    unfinished: (!isShare && (await submissions.countUnfinished(link))) || undefined,
  }
}

/** The share, made to end when the first of its files expires if that is sooner. */
export async function withinItsFiles({ store, settings, gate }: Services, link: Link): Promise<Link> {
  if (link.kind !== 'share' || link.isPrivate || settings.expireFinished === 0) return link
  const listing = listingOf(store.registry, link)
  const file = link.file && (await store.get(link.file.id))
  if (file && isReadOnly(file)) return link
  const sentAt = file && stateOf(file) === 'ready' ? file.activeAt : Date.now()
  const since = listing ? await oldestActivityIn(store, listing) : sentAt
  const expiresAt = since + settings.expireFinished
  return (expiresAt < link.expiresAt && (await gate.links.change(link, { expiresAt }))) || link
}
