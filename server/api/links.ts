import { noSuchFile, Problem, readOnly } from '../../protocol/problems.js'
import type { LinkRecord, SharedFolder } from '../../protocol/record.js'
import { asPrefix } from '../../protocol/tree.js'
import { MiB } from '../../protocol/wire.js'
import { isPart, nameOf, type Upload } from '../../storage/upload.js'
import { type Caller, isAdmin, maySee } from '../access/caller.js'
import { hasExpired, type Link, type Links } from '../access/links.js'
import type { Exchange } from '../http/exchange.js'
import { queryText, readJson, stringsIn } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { type Shared, shareTree } from '../shares/create.js'
import { checkUsable, notFinished } from '../uploads/refusals.js'
import { amountIn, expiryIn, folderIn, termsIn } from './link-terms.js'

const INVITATION_SIZE = 10 * 1024 * MiB

export async function createShare(exchange: Exchange, services: Services, upload: Upload): Promise<void> {
  checkUsable(upload)
  if (isPart(upload)) throw notFinished(upload)
  const terms = await termsIn(await readJson(exchange.ctx))
  const file = { id: upload.id, createdAt: upload.createdAt }
  const link = await services.gate.links.create({
    ...terms,
    kind: 'share',
    owner: exchange.caller.user,
    file,
  })
  sendJson(exchange.ctx, await describe(exchange, services, link), 201)
}

/** One link to whole folders, by their prefixes, and to files, by their ids. */
export async function createTreeShare(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, caller } = exchange
  const { gate, store } = services
  const body = await readJson(ctx)
  const items: Shared[] = stringsIn(body, 'folders').map((folder) => asPrefix(folder))
  for (const id of stringsIn(body, 'files')) {
    const upload = await store.get(id)
    if (!upload || upload.kind || !maySee(caller, upload)) throw noSuchFile()
    items.push(upload)
  }
  if (items.length === 0) throw new Problem('bad_request', 'Name what to share in "folders" or "files".')
  const link = await shareTree(
    store,
    gate.links,
    { ...caller, allOwners: body.allOwners === true },
    items,
    await termsIn(body),
  )
  sendJson(ctx, await describe(exchange, services, link), 201)
}

export async function createInvitation(exchange: Exchange, services: Services): Promise<void> {
  const body = await readJson(exchange.ctx)
  if (body.password || body.private)
    throw new Problem('bad_request', 'Only a share link can have a password, or be private.')
  const maxSize = amountIn(body, 'maxSize', 'bytes', Number.MAX_SAFE_INTEGER) ?? INVITATION_SIZE
  const into = folderIn(body)
  if (into && services.store.published?.covers(into)) throw readOnly(into)
  const link = await services.gate.links.create({
    ...(await termsIn(body)),
    kind: 'invite',
    owner: exchange.caller.user,
    maxSize: Math.ceil(maxSize),
    into,
  })
  sendJson(exchange.ctx, await describe(exchange, services, link), 201)
}

export async function listLinks(exchange: Exchange, services: Services): Promise<void> {
  const withExpired = queryText(exchange.ctx, 'expired') !== undefined
  const links: LinkRecord[] = []
  for (const link of await services.gate.links.list())
    if (mayManage(exchange.caller, link) && !link.isPrivate && (withExpired || !hasExpired(link)))
      links.push(await describe(exchange, services, link))
  sendJson(exchange.ctx, { links })
}

/** Gives a link a new end, counted from now. */
export async function extendLink(exchange: Exchange, services: Services): Promise<void> {
  const { links } = services.gate
  const extended = await links.extend(await linkOf(exchange, links), expiryIn(await readJson(exchange.ctx)))
  if (!extended) throw noSuchLink()
  sendJson(exchange.ctx, await describe(exchange, services, extended))
}

export async function revokeLink(exchange: Exchange, { gate }: Services): Promise<void> {
  await gate.links.revoke((await linkOf(exchange, gate.links)).id)
  exchange.ctx.status = 204
}

async function linkOf({ caller, parameter }: Exchange, links: Links): Promise<Link> {
  const link = await links.get(parameter)
  if (link && mayManage(caller, link)) return link
  throw noSuchLink()
}

function noSuchLink(): Problem {
  return new Problem('not_found', 'There is no such link.')
}

/** A link's URL does what its maker could, so a narrower token of the same user must not learn it. */
function mayManage(caller: Caller, link: Link): boolean {
  return (
    isAdmin(caller) ||
    (link.owner === caller.user && caller.scopes.includes(link.kind === 'share' ? 'read' : 'write'))
  )
}

export function folderOf({ tree }: Link): SharedFolder | undefined {
  return tree && { name: tree.name, prefix: tree.prefix, files: tree.files, size: tree.size }
}

async function describe(
  { rootUrl }: Exchange,
  { gate: { links }, store }: Services,
  link: Link,
): Promise<LinkRecord> {
  const isShare = link.kind === 'share'
  const file = link.file && (await store.get(link.file.id))
  const downloadedAt = isShare ? await links.lastDownload(link) : undefined
  return {
    id: link.id,
    kind: link.kind,
    url: rootUrl + (await links.pathOf(link)),
    owner: link.owner,
    fileId: link.file?.id ?? null,
    folder: folderOf(link),
    into: link.into,
    maxSize: link.maxSize ?? null,
    createdAt: new Date(link.createdAt).toISOString(),
    expiresAt: new Date(link.expiresAt).toISOString(),
    message: link.message,
    hasPassword: link.password ? true : undefined,
    fileName: file && !file.retired && file.createdAt === link.file?.createdAt ? nameOf(file) : undefined,
    downloadedAt: downloadedAt === undefined ? undefined : new Date(downloadedAt).toISOString(),
    received: isShare ? undefined : (await store.usage({ invitation: link.id })).content,
  }
}
