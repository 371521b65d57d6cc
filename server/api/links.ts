import { noSuchFile, Problem } from '../../protocol/problems.js'
import type { LinkRecord, SharedFolder } from '../../protocol/record.js'
import { asPrefix, insideOnly } from '../../protocol/tree.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import { isPart, type Upload } from '../../storage/upload.js'
import { type Caller, isAdmin, maySee } from '../access/caller.js'
import type { Link, Links } from '../access/links.js'
import type { Exchange } from '../http/exchange.js'
import { readJson, sendJson, stringsIn } from '../http/respond.js'
import { DAY } from '../options.js'
import type { Services } from '../services.js'
import { type Shared, shareTree } from '../shares/create.js'
import { checkUsable, notFinished } from '../uploads/refusals.js'

const LIFETIME = 7 * DAY
const LONGEST_LIFETIME = 100 * 366 * DAY
const INVITATION_SIZE = 10 * 1024 * MiB

export async function createShare(exchange: Exchange, { gate }: Services, upload: Upload): Promise<void> {
  checkUsable(upload)
  if (isPart(upload)) throw notFinished(upload)
  const body = await readJson(exchange.ctx)
  await create(exchange, gate.links, body, {
    kind: 'share',
    file: { id: upload.id, createdAt: upload.createdAt },
  })
}

/** One link to whole folders, by their prefixes, and to files, by their ids. */
export async function createTreeShare(
  { ctx, caller, rootUrl }: Exchange,
  { gate, store }: Services,
): Promise<void> {
  const body = await readJson(ctx)
  const items: Shared[] = stringsIn(body, 'folders').map((folder) => asPrefix(folder))
  for (const id of stringsIn(body, 'files')) {
    const upload = await store.get(id)
    if (!upload || upload.kind || !maySee(caller, upload)) throw noSuchFile()
    items.push(upload)
  }
  if (items.length === 0) throw new Problem('bad_request', 'Name what to share in "folders" or "files".')
  const link = await shareTree(store, gate.links, caller, items, expiryIn(body))
  sendJson(ctx, await describe(rootUrl, gate.links, link), 201)
}

export async function createInvitation(exchange: Exchange, { gate }: Services): Promise<void> {
  const body = await readJson(exchange.ctx)
  const maxSize = amountIn(body, 'maxSize', 'bytes', Number.MAX_SAFE_INTEGER) ?? INVITATION_SIZE
  await create(exchange, gate.links, body, {
    kind: 'invite',
    maxSize: Math.ceil(maxSize),
    into: folderIn(body),
  })
}

export async function listLinks(exchange: Exchange, { gate }: Services): Promise<void> {
  const links = (await gate.links.list()).filter((link) => mayManage(exchange.caller, link))
  sendJson(exchange.ctx, {
    links: await Promise.all(links.map((link) => describe(exchange.rootUrl, gate.links, link))),
  })
}

export async function revokeLink({ ctx, caller, parameter }: Exchange, { gate }: Services): Promise<void> {
  const link = await gate.links.get(parameter)
  if (!link || !mayManage(caller, link)) throw new Problem('not_found', 'There is no such link.')
  await gate.links.revoke(link.id)
  ctx.status = 204
}

/** A link's URL does what its maker could, so a narrower token of the same user must not learn it. */
function mayManage(caller: Caller, link: Link): boolean {
  return (
    isAdmin(caller) ||
    (link.owner === caller.user && caller.scopes.includes(link.kind === 'share' ? 'read' : 'write'))
  )
}

async function create(
  exchange: Exchange,
  links: Links,
  body: Record<string, unknown>,
  fields: Pick<Link, 'kind' | 'file' | 'maxSize' | 'into'>,
): Promise<void> {
  const expiresAt = expiryIn(body)
  const link = await links.create({ ...fields, owner: exchange.caller.user, expiresAt })
  sendJson(exchange.ctx, await describe(exchange.rootUrl, links, link), 201)
}

function expiryIn(body: Record<string, unknown>): number {
  const seconds = amountIn(body, 'expiresIn', 'seconds', LONGEST_LIFETIME / 1000)
  return Date.now() + (seconds === undefined ? LIFETIME : Math.ceil(seconds * 1000))
}

function folderIn({ into }: Record<string, unknown>): string | undefined {
  if (into === undefined || into === null) return undefined
  const folder = typeof into === 'string' ? into.replace(/\/*$/, '/') : ''
  if (folder && folder === insideOnly(folder) && Buffer.byteLength(folder) < LIMITS.nameBytes / 2)
    return folder
  throw new Problem(
    'bad_request',
    'into must be the name of a folder, such as "incoming/", without "." or "..".',
  )
}

export function folderOf({ tree }: Link): SharedFolder | undefined {
  return tree && { name: tree.name, prefix: tree.prefix, files: tree.files, size: tree.size }
}

function amountIn(
  body: Record<string, unknown>,
  name: string,
  unit: string,
  most: number,
): number | undefined {
  const value = body[name] ?? undefined
  if (value === undefined || (typeof value === 'number' && value > 0 && value <= most)) return value
  throw new Problem('bad_request', `${name} must be a number of ${unit}, above 0 and at most ${most}.`)
}

async function describe(rootUrl: string, links: Links, link: Link): Promise<LinkRecord> {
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
  }
}
