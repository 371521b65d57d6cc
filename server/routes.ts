/** Every route, with who may use it. A route about a file gets it only after its ownership is checked. */

import { noSuchFile, Problem } from '../protocol/problems.js'
import type { Store } from '../storage/store.js'
import { isNameless, type Upload } from '../storage/upload.js'
import type { Access } from './access/caller.js'
import { findBases, showChunks } from './api/bases.js'
import { checkBlock, showBlocks, verifyBatch, verifyFile } from './api/blocks.js'
import { streamEvents } from './api/events.js'
import { changeFile, findCurrent, listFiles, removeFiles, renewFiles, showFile } from './api/files.js'
import { showFolder } from './api/folder.js'
import { retireFiles, showHistory } from './api/history.js'
import {
  changeLink,
  createInvitation,
  createShare,
  createTreeShare,
  listLinks,
  revokeLink,
  showLink,
} from './api/links.js'
import * as logins from './api/logins.js'
import { answerPing, showHealth, showMetrics } from './api/operations.js'
import { showAsset, showPage, showThumbnail } from './api/page.js'
import { changeProfile, showProfile } from './api/profile.js'
import { createSelection, takeReceipt } from './api/receiving.js'
import { checkRoom, showUsage } from './api/room.js'
import { showSession, signIn, signOut } from './api/session.js'
import { finishSignIn, showSignInMethods, startSignIn } from './api/sign-on.js'
import { announceSubmission, finishSubmission, showSubmission } from './api/submissions.js'
import * as team from './api/team.js'
import { listTree, noteJob } from './api/tree.js'
import { downloadBatch } from './download/batch.js'
import { download, downloadPiece } from './download/download.js'
import { downloadZip } from './download/zip.js'
import type { Exchange } from './http/exchange.js'
import * as batch from './protocols/batch/handlers.js'
import * as ietf from './protocols/ietf/handlers.js'
import { postForm } from './protocols/one-shot/form.js'
import { putFile } from './protocols/one-shot/put.js'
import * as tus from './protocols/tus/handlers.js'
import { isPiece, receivePiece } from './protocols/tus/pieces.js'
import type { Services } from './services.js'
import { visibilityFor } from './shares/listing.js'
import { findByName } from './uploads/names.js'
import { checkUsable } from './uploads/refusals.js'

type Handler = (exchange: Exchange, services: Services) => void | Promise<void>

export interface Route {
  /** A GET route answers HEAD too. */
  method: 'GET' | 'HEAD' | 'POST' | 'PUT' | 'PATCH' | 'DELETE' | 'OPTIONS'
  path: string
  /** Tells apart routes with the same method and path. The first that applies is taken. */
  when?: (exchange: Exchange) => boolean
  access: Access | 'public'
  handle: Handler
  /** One transfer makes dozens of these a second, so only their failures are logged. */
  isRoutine?: true
}

const READ: Access = { scopes: ['read'] }
const WRITE: Access = { scopes: ['write'] }
const READ_OR_WRITE: Access = { scopes: ['read', 'write'] }
const SIGNED_IN: Access = { ...READ_OR_WRITE, needsToken: true }
const ADMIN: Access = { scopes: ['admin'], needsToken: true }
const DOWNLOAD: Access = { ...READ, links: ['share'] }
const UPLOAD: Access = { ...WRITE, links: ['invite'] }
/** An expired invitation may still finish what it has begun. That can take a creation, to join parts; `Admission` refuses any other. */
const UPLOAD_BEGUN: Access = { ...UPLOAD, outlastsLink: true }
const USER_OR_LINK: Access = { ...READ_OR_WRITE, links: ['share', 'invite'] }
/** Both ends of a transfer need the record and the checksums to verify it. */
const INSPECT: Access = { ...USER_OR_LINK, outlastsLink: true }

const alsoInHistory = (access: Access): Access => ({ ...access, inHistory: true })

const isForm = (exchange: Exchange): boolean =>
  !tus.isTus(exchange) && Boolean(exchange.ctx.is('multipart/form-data'))
const wantsSharedFile = ({ ctx, linkPath }: Exchange): boolean =>
  linkPath.startsWith('/s/') && (!ctx.get('accept').includes('text/html') || ctx.get('range') !== '')

export const ROUTES: readonly Route[] = [
  route('OPTIONS', '/files', 'public', describeProtocols),
  route('OPTIONS', '/files/:id', 'public', describeProtocols),
  route('OPTIONS', '/files/*name', 'public', describeProtocols),
  route('POST', '/files', UPLOAD, postForm, { when: isForm }),
  route('POST', '/files', UPLOAD, ietf.create, { when: ietf.isDraft }),
  route('PUT', '/files/*name', UPLOAD, ietf.create, { when: ietf.isDraft }),
  route('HEAD', '/files/:id', UPLOAD_BEGUN, onFile(ietf.reportOffset), { when: ietf.isDraft }),
  route('PATCH', '/files/:id', UPLOAD_BEGUN, onFile(ietf.append), { when: ietf.isDraft }),
  route('DELETE', '/files/:id', UPLOAD_BEGUN, onFile(ietf.cancel), { when: ietf.isDraft }),
  route('POST', '/files', UPLOAD_BEGUN, tus.create),
  route('HEAD', '/files/:id', UPLOAD_BEGUN, onFile(tus.reportOffset), { when: tus.isTus }),
  route('PATCH', '/files/:id', UPLOAD_BEGUN, onFile(receivePiece), { when: isPiece, isRoutine: true }),
  route('PATCH', '/files/:id', UPLOAD_BEGUN, onFile(tus.append)),
  route('DELETE', '/files/:id', UPLOAD_BEGUN, onFile(tus.terminate)),
  route('PUT', '/files/*name', UPLOAD, putFile),
  route('GET', '/files/*id', alsoInHistory(DOWNLOAD), onFile(downloadPiece), {
    when: isPiece,
    isRoutine: true,
  }),
  route('GET', '/files/*id', alsoInHistory(DOWNLOAD), onFile(download, byIdOrName)),
  route('GET', '/api/files', alsoInHistory(READ), listFiles),
  route('GET', '/api/tree', alsoInHistory(DOWNLOAD), listTree),
  route('GET', '/api/folder', alsoInHistory(DOWNLOAD), showFolder),
  route('GET', '/api/usage', READ_OR_WRITE, showUsage),
  route('POST', '/api/room', UPLOAD, checkRoom),
  route('POST', '/api/batches', UPLOAD, batch.create),
  route('POST', '/api/batches/read', alsoInHistory(DOWNLOAD), downloadBatch),
  route('POST', '/api/batches/verify', alsoInHistory(READ), verifyBatch),
  route('POST', '/api/batches/current', UPLOAD_BEGUN, findCurrent),
  route('POST', '/api/renewals', UPLOAD, renewFiles),
  route('POST', '/api/jobs', WRITE, noteJob),
  route('POST', '/api/deletions', alsoInHistory(WRITE), removeFiles),
  route('POST', '/api/retirements', WRITE, retireFiles),
  route('GET', '/api/history', alsoInHistory(READ), showHistory),
  route('POST', '/api/shares', READ, createTreeShare),
  route('GET', '/zip', DOWNLOAD, sharedZip),
  route('POST', '/api/selections', DOWNLOAD, createSelection),
  route('POST', '/api/receipts', DOWNLOAD, takeReceipt),
  route('PATCH', '/api/files/:id', WRITE, onFile(changeFile)),
  route('GET', '/api/files/:id', alsoInHistory(INSPECT), onFile(showFile)),
  route('GET', '/api/files/:id/blocks', alsoInHistory(INSPECT), onFile(showBlocks)),
  route('POST', '/api/files/:id/check', alsoInHistory(DOWNLOAD), onFile(checkBlock)),
  route('GET', '/api/files/:id/chunks', alsoInHistory(DOWNLOAD), onFile(showChunks)),
  route('GET', '/api/files/:id/thumbnail', DOWNLOAD, onFile(showThumbnail)),
  route('POST', '/api/bases', READ, findBases),
  route('POST', '/api/files/:id/verify', alsoInHistory(READ), onFile(verifyFile)),
  route('POST', '/api/files/:id/shares', READ, onFile(createShare)),
  route('POST', '/api/invites', WRITE, createInvitation),
  route('PUT', '/api/submission', UPLOAD, announceSubmission),
  route('POST', '/api/submission/finish', UPLOAD_BEGUN, finishSubmission),
  route('GET', '/api/submissions/:id', READ, showSubmission),
  route('GET', '/api/links', READ_OR_WRITE, listLinks),
  route('GET', '/api/links/:id', READ_OR_WRITE, showLink),
  route('PATCH', '/api/links/:id', READ_OR_WRITE, changeLink),
  route('DELETE', '/api/links/:id', READ_OR_WRITE, revokeLink),
  route('GET', '/api/profile', READ_OR_WRITE, showProfile),
  route('PATCH', '/api/profile', WRITE, changeProfile),
  route('GET', '/api/events', READ, streamEvents),
  route('GET', '/api/session', alsoInHistory(USER_OR_LINK), showSession),
  route('POST', '/api/session', INSPECT, signIn),
  route('DELETE', '/api/session', 'public', signOut),
  route('GET', '/api/access/tokens', SIGNED_IN, team.listTokens),
  route('POST', '/api/access/tokens', SIGNED_IN, team.createToken),
  route('DELETE', '/api/access/tokens/:id', SIGNED_IN, team.revokeToken),
  route('GET', '/api/access/people', ADMIN, team.listPeople),
  route('POST', '/api/access/people', ADMIN, team.addPerson),
  route('PATCH', '/api/access/people/:id', ADMIN, team.changePerson),
  route('DELETE', '/api/access/people/:id/tokens', SIGNED_IN, team.revokeAllTokens),
  route('GET', '/api/access/sign-ins', ADMIN, team.listSignIns),
  route('DELETE', '/api/access/sign-ins/:id', ADMIN, team.dismissSignIn),
  route('POST', '/api/access/logins', 'public', logins.startLogin),
  route('POST', '/api/access/logins/:id/state', 'public', logins.pollLogin, { isRoutine: true }),
  route('GET', '/api/access/logins/:id', SIGNED_IN, logins.showLogin),
  route('POST', '/api/access/logins/:id', SIGNED_IN, logins.approveLogin),
  route('DELETE', '/api/access/logins/:id', SIGNED_IN, logins.denyLogin),
  route('GET', '/api/access/methods', 'public', showSignInMethods),
  route('GET', '/api/access/oidc/start', 'public', startSignIn),
  route('GET', '/api/access/oidc/callback', 'public', finishSignIn),
  route('GET', '/metrics', { scopes: ['admin'] }, showMetrics),
  route('GET', '/api/ping', 'public', answerPing, { isRoutine: true }),
  route('GET', '/healthz', 'public', showHealth),
  route('GET', '/assets/:name', 'public', showAsset),
  route('GET', '/', DOWNLOAD, sharedContent, { when: wantsSharedFile }),
  route('GET', '/', 'public', showPage),
]

function route(
  method: Route['method'],
  path: string,
  access: Route['access'],
  handle: Handler,
  more?: Pick<Route, 'when' | 'isRoutine'>,
): Route {
  return { method, path, access, handle, ...more }
}

function sharedContent(exchange: Exchange, services: Services): void | Promise<void> {
  return (exchange.caller.link?.tree ? downloadZip : onFile(download, sharedFile))(exchange, services)
}

/** Where the page sends a browser, which asks for HTML at the link itself. */
function sharedZip(exchange: Exchange, services: Services): Promise<void> {
  if (!exchange.caller.link?.tree) throw new Problem('not_found', 'Only a link to a folder has a ZIP.')
  return downloadZip(exchange, services)
}

/** Anybody may ask, so a link or token that does not open is answered like none. */
async function describeProtocols(exchange: Exchange, { gate, admission, settings }: Services): Promise<void> {
  const { ctx, linkPath } = exchange
  const isNamed = linkPath !== '' || ctx.get('authorization') !== ''
  const caller = isNamed ? await gate.identify(ctx, linkPath).catch(() => undefined) : undefined
  const maxSize = caller ? await admission.largestFor(caller) : settings.maxSize
  ietf.describe(exchange, maxSize)
  // A tus client may check this before it resumes an upload whose room is taken already, so it does not shrink.
  await tus.describe(exchange, Math.min(settings.maxSize, caller?.link?.maxSize ?? settings.maxSize))
}

/** Someone else's file is answered exactly like one that does not exist. */
function onFile(
  handle: (exchange: Exchange, services: Services, upload: Upload) => Promise<void>,
  find = byId,
): Handler {
  return async (exchange, services) => {
    const upload = await find(exchange, services.store)
    if (!upload) throw noSuchFile()
    if (!(await visibilityFor(services.store.registry, exchange.caller)(upload))) {
      // With its record unreadable the owner is unknown, and a 404 would make them start over unawares.
      if (isNameless(upload)) checkUsable(upload)
      throw noSuchFile()
    }
    exchange.fileId = upload.id
    await handle(exchange, services, upload)
  }
}

function byId({ parameter }: Exchange, store: Store): Promise<Upload | undefined> {
  return store.get(parameter)
}

async function byIdOrName(exchange: Exchange, store: Store): Promise<Upload | undefined> {
  const { caller, parameter: name } = exchange
  const upload = await byId(exchange, store)
  return upload || caller.link ? upload : findByName(store, caller, name)
}

async function sharedFile({ caller }: Exchange, store: Store): Promise<Upload | undefined> {
  return caller.link?.file && store.get(caller.link.file.id)
}
