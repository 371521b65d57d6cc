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
  { method: 'OPTIONS', path: '/files', access: 'public', handle: describeProtocols },
  { method: 'OPTIONS', path: '/files/:id', access: 'public', handle: describeProtocols },
  { method: 'OPTIONS', path: '/files/*name', access: 'public', handle: describeProtocols },
  { method: 'POST', path: '/files', when: isForm, access: UPLOAD, handle: postForm },
  { method: 'POST', path: '/files', when: ietf.isDraft, access: UPLOAD, handle: ietf.create },
  { method: 'PUT', path: '/files/*name', when: ietf.isDraft, access: UPLOAD, handle: ietf.create },
  {
    method: 'HEAD',
    path: '/files/:id',
    when: ietf.isDraft,
    access: UPLOAD_BEGUN,
    handle: onFile(ietf.reportOffset),
  },
  {
    method: 'PATCH',
    path: '/files/:id',
    when: ietf.isDraft,
    access: UPLOAD_BEGUN,
    handle: onFile(ietf.append),
  },
  {
    method: 'DELETE',
    path: '/files/:id',
    when: ietf.isDraft,
    access: UPLOAD_BEGUN,
    handle: onFile(ietf.cancel),
  },
  { method: 'POST', path: '/files', access: UPLOAD_BEGUN, handle: tus.create },
  {
    method: 'HEAD',
    path: '/files/:id',
    when: tus.isTus,
    access: UPLOAD_BEGUN,
    handle: onFile(tus.reportOffset),
  },
  {
    method: 'PATCH',
    path: '/files/:id',
    when: isPiece,
    access: UPLOAD_BEGUN,
    handle: onFile(receivePiece),
    isRoutine: true,
  },
  { method: 'PATCH', path: '/files/:id', access: UPLOAD_BEGUN, handle: onFile(tus.append) },
  { method: 'DELETE', path: '/files/:id', access: UPLOAD_BEGUN, handle: onFile(tus.terminate) },
  { method: 'PUT', path: '/files/*name', access: UPLOAD, handle: putFile },
  {
    method: 'GET',
    path: '/files/*id',
    when: isPiece,
    access: alsoInHistory(DOWNLOAD),
    handle: onFile(downloadPiece),
    isRoutine: true,
  },
  {
    method: 'GET',
    path: '/files/*id',
    access: alsoInHistory(DOWNLOAD),
    handle: onFile(download, byIdOrName),
  },
  { method: 'GET', path: '/api/files', access: alsoInHistory(READ), handle: listFiles },
  { method: 'GET', path: '/api/tree', access: alsoInHistory(DOWNLOAD), handle: listTree },
  { method: 'GET', path: '/api/folder', access: alsoInHistory(DOWNLOAD), handle: showFolder },
  { method: 'GET', path: '/api/usage', access: READ_OR_WRITE, handle: showUsage },
  { method: 'POST', path: '/api/room', access: UPLOAD, handle: checkRoom },
  { method: 'POST', path: '/api/batches', access: UPLOAD, handle: batch.create },
  { method: 'POST', path: '/api/batches/read', access: alsoInHistory(DOWNLOAD), handle: downloadBatch },
  { method: 'POST', path: '/api/batches/verify', access: alsoInHistory(READ), handle: verifyBatch },
  { method: 'POST', path: '/api/batches/current', access: UPLOAD_BEGUN, handle: findCurrent },
  { method: 'POST', path: '/api/renewals', access: UPLOAD, handle: renewFiles },
  { method: 'POST', path: '/api/jobs', access: WRITE, handle: noteJob },
  { method: 'POST', path: '/api/deletions', access: alsoInHistory(WRITE), handle: removeFiles },
  { method: 'POST', path: '/api/retirements', access: WRITE, handle: retireFiles },
  { method: 'GET', path: '/api/history', access: alsoInHistory(READ), handle: showHistory },
  { method: 'POST', path: '/api/shares', access: READ, handle: createTreeShare },
  { method: 'GET', path: '/zip', access: DOWNLOAD, handle: sharedZip },
  { method: 'POST', path: '/api/selections', access: DOWNLOAD, handle: createSelection },
  { method: 'POST', path: '/api/receipts', access: DOWNLOAD, handle: takeReceipt },
  { method: 'PATCH', path: '/api/files/:id', access: WRITE, handle: onFile(changeFile) },
  { method: 'GET', path: '/api/files/:id', access: alsoInHistory(INSPECT), handle: onFile(showFile) },
  {
    method: 'GET',
    path: '/api/files/:id/blocks',
    access: alsoInHistory(INSPECT),
    handle: onFile(showBlocks),
  },
  {
    method: 'POST',
    path: '/api/files/:id/check',
    access: alsoInHistory(DOWNLOAD),
    handle: onFile(checkBlock),
  },
  {
    method: 'GET',
    path: '/api/files/:id/chunks',
    access: alsoInHistory(DOWNLOAD),
    handle: onFile(showChunks),
  },
  { method: 'GET', path: '/api/files/:id/thumbnail', access: DOWNLOAD, handle: onFile(showThumbnail) },
  { method: 'POST', path: '/api/bases', access: READ, handle: findBases },
  { method: 'POST', path: '/api/files/:id/verify', access: alsoInHistory(READ), handle: onFile(verifyFile) },
  { method: 'POST', path: '/api/files/:id/shares', access: READ, handle: onFile(createShare) },
  { method: 'POST', path: '/api/invites', access: WRITE, handle: createInvitation },
  { method: 'PUT', path: '/api/submission', access: UPLOAD, handle: announceSubmission },
  { method: 'POST', path: '/api/submission/finish', access: UPLOAD_BEGUN, handle: finishSubmission },
  { method: 'GET', path: '/api/submissions/:id', access: READ, handle: showSubmission },
  { method: 'GET', path: '/api/links', access: READ_OR_WRITE, handle: listLinks },
  { method: 'GET', path: '/api/links/:id', access: READ_OR_WRITE, handle: showLink },
  { method: 'PATCH', path: '/api/links/:id', access: READ_OR_WRITE, handle: changeLink },
  { method: 'DELETE', path: '/api/links/:id', access: READ_OR_WRITE, handle: revokeLink },
  { method: 'GET', path: '/api/profile', access: READ_OR_WRITE, handle: showProfile },
  { method: 'PATCH', path: '/api/profile', access: WRITE, handle: changeProfile },
  { method: 'GET', path: '/api/events', access: READ, handle: streamEvents },
  { method: 'GET', path: '/api/session', access: alsoInHistory(USER_OR_LINK), handle: showSession },
  { method: 'POST', path: '/api/session', access: INSPECT, handle: signIn },
  { method: 'DELETE', path: '/api/session', access: 'public', handle: signOut },
  { method: 'GET', path: '/api/access/tokens', access: SIGNED_IN, handle: team.listTokens },
  { method: 'POST', path: '/api/access/tokens', access: SIGNED_IN, handle: team.createToken },
  { method: 'DELETE', path: '/api/access/tokens/:id', access: SIGNED_IN, handle: team.revokeToken },
  { method: 'GET', path: '/api/access/people', access: ADMIN, handle: team.listPeople },
  { method: 'POST', path: '/api/access/people', access: ADMIN, handle: team.addPerson },
  { method: 'PATCH', path: '/api/access/people/:id', access: ADMIN, handle: team.changePerson },
  {
    method: 'DELETE',
    path: '/api/access/people/:id/tokens',
    access: SIGNED_IN,
    handle: team.revokeAllTokens,
  },
  { method: 'GET', path: '/api/access/sign-ins', access: ADMIN, handle: team.listSignIns },
  { method: 'DELETE', path: '/api/access/sign-ins/:id', access: ADMIN, handle: team.dismissSignIn },
  { method: 'POST', path: '/api/access/logins', access: 'public', handle: logins.startLogin },
  {
    method: 'POST',
    path: '/api/access/logins/:id/state',
    access: 'public',
    handle: logins.pollLogin,
    isRoutine: true,
  },
  { method: 'GET', path: '/api/access/logins/:id', access: SIGNED_IN, handle: logins.showLogin },
  { method: 'POST', path: '/api/access/logins/:id', access: SIGNED_IN, handle: logins.approveLogin },
  { method: 'DELETE', path: '/api/access/logins/:id', access: SIGNED_IN, handle: logins.denyLogin },
  { method: 'GET', path: '/api/access/methods', access: 'public', handle: showSignInMethods },
  { method: 'GET', path: '/api/access/oidc/start', access: 'public', handle: startSignIn },
  { method: 'GET', path: '/api/access/oidc/callback', access: 'public', handle: finishSignIn },
  { method: 'GET', path: '/metrics', access: { scopes: ['admin'] }, handle: showMetrics },
  { method: 'GET', path: '/api/ping', access: 'public', handle: answerPing, isRoutine: true },
  { method: 'GET', path: '/healthz', access: 'public', handle: showHealth },
  { method: 'GET', path: '/assets/:name', access: 'public', handle: showAsset },
  { method: 'GET', path: '/', when: wantsSharedFile, access: DOWNLOAD, handle: sharedContent },
  { method: 'GET', path: '/', access: 'public', handle: showPage },
]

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
