/** Every route against every kind of caller. The cases are matched to the server's own table of routes. */

import { randomUUID } from 'node:crypto'
import { isDeepStrictEqual } from 'node:util'
import { beforeAll, expect, test } from 'vitest'
import { ROUTES } from '../../../dist/server/routes.js'
import { BYTES, bearer, create, idOf, send, store, TUS } from '../../support/http'
import { pieceHeaders } from '../../support/pieces'
import { until } from '../../support/processes'
import { sharedServer } from '../../support/server'
import { BATCH, batchOf } from '../../support/trees'

const users = { alice: [], bob: [], revoked: [], root: ['--scope', 'admin'] }
const server = sharedServer(['--behind-proxy', '--token', 'the-admin-token'], { users })
const newToken = async (scope) =>
  (await server.admin(['token', 'create', 'alice', '--scope', scope])).stdout.trim()
const asAlice = (method, path, body = undefined) =>
  send(method, server.url + path, bearer(server.tokens.alice), body)
const pathOf = ({ json }) => new URL(json.url).pathname

/** Each caller's headers, or the link that it comes through. Alice owns everything. */
const callers = {}
const STRANGERS = { nobody: 401, wrongToken: 401, revoked: 401, forgedLink: 403, expiredLink: 410 }

beforeAll(async () => {
  await server.admin(['token', 'revoke', 'revoked'])
  const signedIn = await asAlice('POST', '/api/session')
  const headers = {
    nobody: {},
    wrongToken: bearer('lh_wrong'),
    revoked: bearer(server.tokens.revoked),
    owner: bearer(server.tokens.alice),
    ownerByBasic: { authorization: `Basic ${btoa(`any:${server.tokens.alice}`)}` },
    ownerByCookie: { cookie: signedIn.headers['set-cookie'][0].split(';')[0] },
    reader: bearer(await newToken('read')),
    writer: bearer(await newToken('write')),
    other: bearer(server.tokens.bob),
    admin: bearer(server.tokens.root),
    adminByFlag: bearer('the-admin-token'),
  }
  for (const [name, given] of Object.entries(headers)) callers[name] = async () => ({ headers: given })
  const share = (id) => asAlice('POST', `/api/files/${id}/shares`)
  callers.share = async (file) => ({ link: pathOf(await share(file)) })
  callers.otherShare = async () => ({
    link: pathOf(await share(idOf(await store(server, Buffer.from('x'), {}, headers.owner)))),
  })
  const shareAsFolder = async (id) => ({
    link: pathOf(await asAlice('POST', '/api/shares', JSON.stringify({ files: [id] }))),
  })
  callers.folderShare = shareAsFolder
  callers.otherFolderShare = async () =>
    shareAsFolder(
      (await server.ready(await store(server, Buffer.from('x'), {}, headers.owner), server.tokens.alice)).id,
    )
  callers.invite = async () => ({ link: pathOf(await asAlice('POST', '/api/invites')) })
  callers.forgedLink = async (file) => ({ link: `${pathOf(await share(file)).slice(0, -8)}00000000` })
  callers.expiredLink = async (file) => {
    const link = await share(file)
    await asAlice('DELETE', `/api/links/${link.json.id}`)
    return { link: pathOf(link) }
  }
})

/** Where a route does not say otherwise, a link to a folder is answered like one to a file. */
const LIKE = { folderShare: 'share', otherFolderShare: 'otherShare' }
/** Routes that take many ids answer these with a success, but as if the file did not exist. */
const UNRELATED = ['other', 'otherShare', 'otherFolderShare']
const ids = (file) => JSON.stringify({ ids: [file] })

const retirementOf = ({ id, sequence }) =>
  JSON.stringify({ keep: 60, names: [{ versions: [{ id, sequence }] }] })

const SUBMISSION = { 'longhaul-submission': 'a-key-that-is-long-enough' }
const newShare = async (file) => (await asAlice('POST', `/api/files/${file}/shares`)).json.id
async function newSubmission() {
  const { id, url } = (await asAlice('POST', '/api/invites')).json
  await send('PUT', `${url}/api/submission`, SUBMISSION)
  return (await asAlice('GET', `/api/links/${id}`)).json.submissions[0].id
}
const newTokenId = async () => (await asAlice('POST', '/api/access/tokens', '{"scopes":["write"]}')).json.id
const newLogin = async () =>
  (await send('POST', `${server.url}/api/access/logins`, { 'x-forwarded-for': randomUUID() })).json.code

const DRAFT = { 'upload-draft-interop-version': 5 }
const LAST = { ...DRAFT, 'upload-complete': '?1' }
const FORM = { 'content-type': 'multipart/form-data; boundary=b' }
const form = '--b\r\nContent-Disposition: form-data; name="f"; filename="f"\r\n\r\nx\r\n--b--\r\n'

// What a route answers to those who are neither its full owner nor strangers. `0` means that it is allowed.
const PUBLIC = 'public'
const CREATE = { reader: 403, writer: 0, other: 0, share: 403, otherShare: 403, invite: 0 }
const CHANGE = { reader: 403, writer: 0, other: 404, share: 403, otherShare: 403, invite: 404 }
const DOWNLOAD = { reader: 0, writer: 403, other: 404, share: 0, otherShare: 404, invite: 403 }
const INSPECT = { reader: 0, writer: 0, other: 404, share: 0, otherShare: 404, invite: 404 }
const NO_LINKS = { share: 403, otherShare: 403, invite: 403 }
const BROWSE = { reader: 0, writer: 403, other: 0, ...NO_LINKS }
const FOLDER_LINKS = { folderShare: 200, otherFolderShare: 200 }
const ANY_USER = { reader: 0, writer: 0, other: 0, ...NO_LINKS }
const ADMINS = {
  reader: 403,
  writer: 403,
  other: 403,
  ...NO_LINKS,
  owner: 403,
  ownerByBasic: 403,
  ownerByCookie: 403,
}

/** In the order of ROUTES: the route, its status when allowed, who is refused, and the request. */
const CASES = [
  ['OPTIONS /files', 204, PUBLIC],
  ['OPTIONS /files/:id', 204, PUBLIC],
  ['OPTIONS /files/*name', 204, PUBLIC],
  ['POST /files', 201, CREATE, { headers: FORM, body: form }],
  ['POST /files', 201, CREATE, { headers: LAST, body: 'x' }],
  ['PUT /files/*name', 201, CREATE, { headers: LAST, body: 'x' }],
  ['HEAD /files/:id', 204, CHANGE, { headers: DRAFT }],
  [
    'PATCH /files/:id',
    201,
    CHANGE,
    { headers: { ...DRAFT, 'upload-complete': '?0', 'upload-offset': 0 }, body: 'x', isUnfinished: true },
  ],
  ['DELETE /files/:id', 204, CHANGE, { headers: DRAFT }],
  ['POST /files', 201, CREATE, { headers: { ...TUS, 'upload-length': 5 } }],
  ['HEAD /files/:id', 200, CHANGE, { headers: TUS }],
  [
    'PATCH /files/:id',
    200,
    CHANGE,
    { headers: pieceHeaders(5, Buffer.from('x')), body: 'x', isUnfinished: true, isOnce: true },
  ],
  [
    'PATCH /files/:id',
    204,
    CHANGE,
    { headers: { ...BYTES, 'upload-offset': 0 }, body: 'x', isUnfinished: true },
  ],
  ['DELETE /files/:id', 204, CHANGE],
  ['PUT /files/*name', 201, CREATE, { body: 'x' }],
  ['GET /files/*id', 200, DOWNLOAD, { headers: { 'longhaul-piece': 1 } }],
  ['GET /files/*id', 200, DOWNLOAD],
  ['GET /api/files', 200, BROWSE],
  ['GET /api/tree', 200, { ...BROWSE, ...FOLDER_LINKS }, { shows: true }],
  ['GET /api/folder', 200, { ...BROWSE, ...FOLDER_LINKS }, { shows: true, query: '?order=newest' }],
  ['GET /api/usage', 200, ANY_USER],
  ['POST /api/room', 204, CREATE],
  ['POST /api/batches', 200, CREATE, { headers: BATCH, body: batchOf([['batched', 'x']]) }],
  [
    'POST /api/batches/read',
    200,
    { ...BROWSE, ...FOLDER_LINKS, share: 0, otherShare: 0 },
    { body: ids, shows: true },
  ],
  ['POST /api/batches/verify', 200, BROWSE, { body: ids, shows: true }],
  ['POST /api/batches/current', 200, CREATE, { body: ids, shows: true, hiddenFrom: 'invite' }],
  ['POST /api/renewals', 200, CREATE, { body: ids }],
  ['POST /api/jobs', 204, { ...CREATE, invite: 403 }],
  ['POST /api/deletions', 204, { ...CREATE, invite: 403 }, { body: ids }],
  ['POST /api/retirements', 200, { ...CREATE, invite: 403 }, { body: (_id, file) => retirementOf(file) }],
  ['GET /api/history', 200, BROWSE],
  ['POST /api/shares', 201, { ...BROWSE, other: 404 }, { body: (file) => JSON.stringify({ files: [file] }) }],
  [
    'GET /zip',
    404,
    { ...BROWSE, share: 0, otherShare: 0, folderShare: 200, otherFolderShare: 200 },
    { shows: true },
  ],
  ['POST /api/selections', 404, { ...BROWSE, ...FOLDER_LINKS, share: 0, otherShare: 0 }],
  ['POST /api/receipts', 404, { ...BROWSE, share: 204, otherShare: 204 }],
  ['PATCH /api/files/:id', 200, { ...CHANGE, invite: 403 }, { body: '{"executable":true}' }],
  ['GET /api/files/:id', 200, INSPECT],
  ['GET /api/files/:id/blocks', 200, INSPECT],
  ['POST /api/files/:id/check', 204, DOWNLOAD, { body: '{"block":0}' }],
  ['GET /api/files/:id/chunks', 200, DOWNLOAD, { query: '?grain=1024' }],
  ['GET /api/files/:id/thumbnail', 415, DOWNLOAD],
  ['POST /api/bases', 200, BROWSE, { body: '{"name":"x"}' }],
  ['POST /api/files/:id/verify', 200, { ...BROWSE, other: 404 }],
  ['POST /api/files/:id/shares', 201, { ...BROWSE, other: 404 }],
  ['POST /api/invites', 201, { ...CREATE, invite: 403 }],
  ['PUT /api/submission', 400, { ...CREATE, invite: 204 }, { headers: SUBMISSION }],
  ['POST /api/submission/finish', 400, CREATE, { headers: SUBMISSION }],
  ['GET /api/submissions/:id', 200, { ...BROWSE, other: 404 }, { idOf: newSubmission }],
  ['GET /api/links', 200, ANY_USER],
  ['GET /api/links/:id', 200, { ...ANY_USER, writer: 404, other: 404 }, { idOf: newShare }],
  ['PATCH /api/links/:id', 200, { ...ANY_USER, writer: 404, other: 404 }, { idOf: newShare }],
  ['DELETE /api/links/:id', 204, { ...ANY_USER, writer: 404, other: 404 }, { idOf: newShare }],
  ['GET /api/profile', 200, ANY_USER],
  ['PATCH /api/profile', 200, { ...CREATE, invite: 403 }],
  ['GET /api/events', 200, BROWSE],
  ['GET /api/session', 200, { ...ANY_USER, share: 0, otherShare: 0, invite: 0 }],
  ['POST /api/session', 200, { ...ANY_USER, share: 0, otherShare: 0, invite: 0 }],
  ['DELETE /api/session', 204, PUBLIC],
  ['GET /api/access/tokens', 200, { ...ANY_USER, other: 403 }, { query: '?user=alice' }],
  [
    'POST /api/access/tokens',
    201,
    { ...CREATE, other: 403, invite: 403 },
    { body: '{"user":"alice","scopes":["write"]}' },
  ],
  [
    'DELETE /api/access/tokens/:id',
    204,
    { ...CREATE, other: 403, invite: 403 },
    { idOf: newTokenId, query: '?user=alice' },
  ],
  ['GET /api/access/people', 200, ADMINS],
  ['POST /api/access/people', 201, ADMINS, { body: () => JSON.stringify({ user: randomUUID() }) }],
  ['PATCH /api/access/people/:id', 200, ADMINS, { idOf: () => 'alice' }],
  ['DELETE /api/access/people/:id/tokens', 200, ADMINS, { idOf: () => 'revoked' }],
  ['GET /api/access/sign-ins', 200, ADMINS],
  ['DELETE /api/access/sign-ins/:id', 404, ADMINS],
  ['POST /api/access/logins', 201, PUBLIC],
  ['POST /api/access/logins/:id/state', 200, PUBLIC],
  ['GET /api/access/logins/:id', 200, ANY_USER, { idOf: newLogin }],
  ['POST /api/access/logins/:id', 201, ANY_USER, { idOf: newLogin }],
  ['DELETE /api/access/logins/:id', 204, ANY_USER, { idOf: newLogin }],
  ['GET /api/access/methods', 200, PUBLIC],
  ['GET /api/access/oidc/start', 404, PUBLIC],
  ['GET /api/access/oidc/callback', 404, PUBLIC],
  ['GET /metrics', 200, ADMINS],
  ['GET /api/ping', 204, PUBLIC],
  ['GET /healthz', 200, PUBLIC],
  ['GET /assets/:name', 200, PUBLIC],
  // Asked for as a file, a share link gives its file. To everybody else this is the page.
  [
    'GET /',
    200,
    {
      ...Object.fromEntries(Object.keys({ ...STRANGERS, ...CREATE }).map((name) => [name, 0])),
      forgedLink: 403,
      expiredLink: 410,
    },
  ],
  ['GET /', 200, PUBLIC, { headers: { accept: 'text/html' } }],
]

test('no route is left out', () => {
  expect(CASES.map(([route]) => route)).toEqual(ROUTES.map(({ method, path }) => `${method} ${path}`))
})

/** Returns the record of a new file of Alice's. */
async function newFile({ isUnfinished, shows }) {
  const owner = bearer(server.tokens.alice)
  const file = idOf(
    await (isUnfinished ? create(server, 9, owner) : store(server, Buffer.from('secret'), {}, owner)),
  )
  if (!isUnfinished) await server.ready(file, server.tokens.alice)
  // On S3 a file can be read in a batch only once it is one object.
  if (shows)
    await until(async () => (await asAlice('POST', '/api/batches/read', ids(file))).text.includes('secret'))
  return server.record(file, server.tokens.alice)
}

const listed = async ({ name }) => (await asAlice('GET', `/api/tree?prefix=${name}`)).json.entries[0]

let addresses = 0

test.each(CASES.map((parts) => [parts[0], parts]))(
  '%s',
  async (_name, [route, allowed, refused, request = {}]) => {
    const [method, pattern] = route.split(' ')
    const answers = {}
    const expected = {}
    let before = null
    for (const [name, credentials] of Object.entries(callers)) {
      before ??= await newFile(request)
      const file = before.id
      const id = (await request.idOf?.(file)) ?? file
      // A link to a folder holds only finished files.
      if (request.isUnfinished && name === 'folderShare') continue
      const { link = '', headers } = await credentials(file)
      const url =
        server.url +
        link +
        pattern.replace(/[:*]id/, id).replace(/[:*]name/, 'app.js') +
        (request.query ?? '')
      // From many addresses, or the failed logins would soon be rate-limited.
      const all = {
        ...request.headers,
        ...headers,
        'x-forwarded-for': `10.0.${addresses >> 8}.${addresses++ & 255}`,
      }
      const { status, text = '' } = await send(
        method,
        url,
        all,
        typeof request.body === 'function' ? request.body(file, await listed(before)) : request.body,
      )
      const refusals = refused === PUBLIC ? {} : { ...STRANGERS, ...refused }
      answers[name] = status
      expected[name] = (refusals[name] ?? refusals[LIKE[name]]) || allowed
      if (request.shows && status === 200)
        expect(text.includes(file) || text.includes('secret'), name).toBe(
          ![...UNRELATED, request.hiddenFrom].includes(name),
        )
      if (method === 'GET' && !['/', '/files/*id'].includes(pattern))
        expect((await send('HEAD', url, all)).status).toBe(answers[name])
      const after = await server.record(file, server.tokens.alice)
      if (status >= 400 || UNRELATED.includes(name)) expect(after).toEqual(before)
      // The next caller gets the same file, unless this one changed it.
      if (!isDeepStrictEqual(after, before) || (request.isOnce && status < 400)) before = null
    }
    expect(answers).toEqual(expected)
  },
)

test('history is open to those who may read a file, on the routes that say so, and through no link', async () => {
  const file = await newFile({ shows: true })
  const credentials = await Promise.all(
    Object.entries(callers).map(async ([name, of]) => [name, await of(file.id)]),
  )
  await asAlice('POST', '/api/retirements', retirementOf(await listed(file)))
  const readers = ['owner', 'ownerByBasic', 'ownerByCookie', 'reader', 'admin', 'adminByFlag']
  for (const [index, { access }] of ROUTES.entries()) {
    const [route, , , { body, query = '' } = {}] = CASES[index]
    const [method, pattern] = route.split(' ')
    if (route === 'POST /api/deletions' || (method === 'GET' && pattern === '/')) continue
    const path = `/history/all${pattern.replace(/[:*]id/, file.id).replace(/[:*]name/, 'app.js')}${query}`
    for (const [name, { link = '', headers }] of credentials) {
      const all = { ...headers, 'x-forwarded-for': `10.1.${addresses >> 8}.${addresses++ & 255}` }
      const given = access.inHistory ? (typeof body === 'function' ? body(file.id) : body) : undefined
      const { status, text = '' } = await send(method, server.url + link + path, all, given)
      const what = `${route} by ${name}`
      if (access.inHistory && readers.includes(name)) expect(status, what).toBeLessThan(300)
      else if (access.inHistory && name === 'other')
        expect(text, what).not.toMatch(new RegExp(`${file.id}|secret`))
      // Without Tus-Resumable, HEAD is a download's.
      else if (method !== 'HEAD') expect(status, what).toBeGreaterThanOrEqual(400)
    }
  }
})
