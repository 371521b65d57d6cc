/** Making links, changing them and looking at their use. */
import { noSuchFile, Problem, readOnly } from '../../protocol/problems.js'
import type { LinkDetails, LinkRecord } from '../../protocol/record.js'
import { formatSize } from '../../protocol/text.js'
import { asPrefix } from '../../protocol/tree.js'
import { MiB } from '../../protocol/wire.js'
import { isPart, type Upload } from '../../storage/upload.js'
import { type Caller, isAdmin, maySee } from '../access/caller.js'
import { hasExpired, type Link, type Links } from '../access/links.js'
import type { Exchange } from '../http/exchange.js'
import { queryText, readJson, stringsIn } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { type Shared, shareTree } from '../shares/create.js'
import { checkUsable, notFinished } from '../uploads/refusals.js'
import { describeLink, withinItsFiles } from './link-records.js'
import { amountIn, expiryIn, folderIn, termsIn, textIn } from './link-terms.js'
import { submissionFor } from './submissions.js'

const MOST_LOGGED = 20
const INVITATION_SIZE = 10 * 1024 * MiB

export async function createShare(exchange: Exchange, services: Services, upload: Upload): Promise<void> {
  checkUsable(upload)
  if (isPart(upload)) throw notFinished(upload)
  const terms = await termsIn(await readJson(exchange.ctx), exchange.rootUrl)
  await services.linkAllowance.admit(exchange.caller, terms.isPrivate)
  const file = { id: upload.id, createdAt: upload.createdAt }
  const link = await services.gate.links.create({
    ...terms,
    kind: 'share',
    owner: exchange.caller.user,
    file,
  })
  await answer(exchange, services, link, 201)
}

/** One link to whole folders, by their prefixes, and to files and submissions, by their ids. */
export async function createTreeShare(exchange: Exchange, services: Services): Promise<void> {
  const { ctx, caller } = exchange
  const body = await readJson(ctx)
  const items: Shared[] = stringsIn(body, 'folders').map((folder) => asPrefix(folder))
  for (const id of stringsIn(body, 'files')) {
    const upload = await services.store.get(id)
    if (!upload || upload.kind || !maySee(caller, upload)) throw noSuchFile()
    items.push(upload)
  }
  for (const id of stringsIn(body, 'submissions')) items.push(await submissionFor(caller, services, id))
  if (items.length === 0) throw new Problem('bad_request', 'Name what to share in "folders" or "files".')
  const sharer = {
    ...caller,
    allOwners: body.allOwners === true,
    owner: textIn(body, 'owner', 1000) || undefined,
  }
  const terms = await termsIn(body, exchange.rootUrl)
  const { link, warnings } = await services.linkAllowance.withListing(caller, terms.isPrivate, () =>
    shareTree(services, sharer, items, terms),
  )
  await answer(exchange, services, link, 201, warnings)
}

export async function createInvitation(exchange: Exchange, services: Services): Promise<void> {
  const body = await readJson(exchange.ctx)
  if (body.private) throw new Problem('bad_request', 'Only a share link can be private.')
  const into = folderIn(body)
  if (into && services.store.isReadOnly?.(into)) throw readOnly(into)
  await services.linkAllowance.admit(exchange.caller, false)
  const link = await services.gate.links.create({
    ...(await termsIn(body, exchange.rootUrl)),
    kind: 'invite',
    owner: exchange.caller.user,
    maxSize: sizeIn(body) ?? INVITATION_SIZE,
    into,
    separate: body.separate === true || undefined,
  })
  await answer(exchange, services, link, 201)
}

export async function listLinks(exchange: Exchange, services: Services): Promise<void> {
  const withExpired = queryText(exchange.ctx, 'expired') !== undefined
  const withPrivate = queryText(exchange.ctx, 'private') !== undefined
  const { caller } = exchange
  const links: LinkRecord[] = []
  for (const link of await services.gate.links.list(isAdmin(caller) ? undefined : caller.user))
    if (mayManage(caller, link) && (withPrivate || !link.isPrivate) && (withExpired || !hasExpired(link)))
      links.push(await describeLink(exchange, services, link))
  sendJson(exchange.ctx, { links })
}

export async function showLink(exchange: Exchange, services: Services): Promise<void> {
  const link = await linkOf(exchange, services.gate.links)
  const record = await describeLink(exchange, services, link)
  const use =
    link.kind === 'share' ? await services.linkHistories.of(link) : await services.submissions.list(link)
  sendJson(exchange.ctx, { ...record, ...use, older: use.older || undefined } satisfies LinkDetails)
}

/** Gives a link a new end, counted from now, or an invitation a new size. With only a size, the end stays. */
export async function changeLink(exchange: Exchange, services: Services): Promise<void> {
  const { links } = services.gate
  const link = await linkOf(exchange, links)
  const body = await readJson(exchange.ctx)
  const maxSize = sizeIn(body)
  if (maxSize && link.kind === 'share') throw new Problem('bad_request', 'Only an invitation has a size.')
  const expiresAt = maxSize && body.expiresIn === undefined ? link.expiresAt : expiryIn(body, link.isPrivate)
  const changed = await links.change(link, { expiresAt, maxSize: maxSize ?? link.maxSize })
  if (!changed) throw noSuchLink()
  await answer(exchange, services, changed, 200)
}

export async function revokeLink(exchange: Exchange, { gate }: Services): Promise<void> {
  const { id } = await linkOf(exchange, gate.links)
  await gate.links.revoke(id)
  gate.revocations.tell(id)
  exchange.action = { action: 'link-revoked', linkId: id }
  exchange.ctx.status = 204
}

/** A link promises no more than will be kept, and its maker is told where that is less than they asked for. */
async function answer(
  exchange: Exchange,
  services: Services,
  asked: Link,
  status: number,
  given: string[] = [],
): Promise<void> {
  const { id: linkId, kind, tree, into } = asked
  const names = tree?.roots.slice(0, MOST_LOGGED).map(({ name }) => name)
  exchange.action = { action: status === 201 ? 'link-created' : 'link-changed', linkId, kind, names, into }
  const warnings = [...given]
  const link = await withinItsFiles(services, asked)
  if (link.expiresAt < asked.expiresAt) {
    const end = new Date(link.expiresAt).toISOString()
    warnings.push(
      `The link ends early, at ${end}, when the first of its files expires. Upload them again, and extend it.`,
    )
  }
  if (link.kind === 'invite') {
    const left = await services.admission.quotaLeft(exchange.caller, link.owner)
    if (left < (await services.room.useOf(link)).left)
      warnings.push(`A quota leaves only ${formatSize(left)}, which is less than this invitation would take.`)
  }
  const record = await describeLink(exchange, services, link)
  sendJson(exchange.ctx, { ...record, warnings: warnings.length > 0 ? warnings : undefined }, status)
}

function sizeIn(body: Record<string, unknown>): number | undefined {
  const size = amountIn(body, 'maxSize', 'bytes', Number.MAX_SAFE_INTEGER)
  return size && Math.ceil(size)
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
