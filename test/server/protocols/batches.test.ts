import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { parseBatch } from '../../../dist/server/protocols/batch/parse.js'
import { flipByte, KiB, MiB, noise, sha256 } from '../../support/files'
import { bearer, listen, send } from '../../support/http'
import { until } from '../../support/processes'
import { ok, sharedServer, startServer } from '../../support/server'
import { isOnS3 } from '../../support/shared-storage'
import { BATCH, batchOf, makeTree, storedUnder } from '../../support/trees'

const shared = sharedServer()
const post = (server, body, headers = {}) =>
  send('POST', `${server.url}/api/batches`, { ...BATCH, ...headers }, body)
const ask = (path, body) =>
  send('POST', `${shared.url}${path}`, { 'content-type': 'application/json' }, JSON.stringify(body))

test('its files are ordinary files, and a batch that is repeated stores nothing twice', async () => {
  const large = noise(MiB - 1)
  const body = batchOf(
    [
      ['twice/a', 'a'],
      ['twice/b', large],
      ['twice/none', ''],
    ],
    { metadata: { job: '7' } },
  )
  const answers = await Promise.all([post(shared, body), post(shared, body), post(shared, body)])
  await shared.restart()
  answers.push(await post(shared, body))
  const ids = (await storedUnder(shared, 'twice/')).map(({ id }) => ({ id }))
  for (const { json } of answers) expect(json.files).toEqual(ids)
  expect(await shared.record(ids[1].id)).toMatchObject({
    state: 'ready',
    sha256: sha256(large),
    metadata: { job: '7' },
  })
  expect((await send('GET', `${shared.url}/files/${ids[1].id}`, { range: 'bytes=5-9' })).body).toEqual(
    large.subarray(5, 10),
  )
})

test('going back to an earlier content makes it the newest version', async () => {
  for (const content of ['1', '2', '1', '1']) await post(shared, batchOf([['back/f', content]]))
  expect((await storedUnder(shared, 'back/')).map((entry) => entry.sha256)).toEqual(
    ['1', '2', '1'].map(sha256),
  )
})

test('so does going back from a folder to the file that it replaced, and the reverse', async () => {
  const names = ['swap/x', 'swap/x/in', 'swap/x', 'swap/x/in']
  for (const name of names) await post(shared, batchOf([[name, 'same']]))
  expect(
    (await storedUnder(shared, 'swap/')).sort((a, b) => a.createdAt - b.createdAt).map(({ name }) => name),
  ).toEqual(names)
})

test.skipIf(isOnS3)('a repeat of a file that has rotted is stored anew', async () => {
  const store = async () => (await post(shared, batchOf([['rots', 'sound']]))).json.files[0].id
  await flipByte(join(shared.dir, await store()), 0)
  expect((await send('GET', `${shared.url}/files/${await store()}`)).text).toBe('sound')
})

test('files are read and deleted many at a time', async () => {
  const { json } = await post(
    shared,
    batchOf([
      ['many/a', 'aa'],
      ['many/b', 'b'],
    ]),
  )
  const ids = [json.files[1].id, '0'.repeat(32), json.files[0].id]
  expect((await ask('/api/batches/read', { ids })).body.toString('hex')).toBe(
    '0000000162ffffffff000000026161',
  )
  expect((await ask('/api/batches/verify', { ids })).json.intact.sort()).toEqual([ids[0], ids[2]].sort())
  expect((await ask('/api/deletions', { ids })).status).toBe(204)
  expect(await storedUnder(shared, 'many/')).toEqual([])
  for (const path of ['/api/batches/read', '/api/batches/verify', '/api/deletions'])
    for (const wrong of [null, { ids: 'x' }, { ids: [7] }, { ids: Array(1001).fill(ids[0]) }])
      expect((await ask(path, wrong)).status).toBe(400)
})

const GOOD = ['refused/good', 'fine']
test.each([
  ['a wrong checksum', 460, batchOf([GOOD, ['refused/x', 'x', { sha256: sha256('y') }]])],
  ['a missing byte', 400, batchOf([GOOD]).subarray(0, -1)],
  ['a byte too many', 400, Buffer.concat([batchOf([GOOD]), Buffer.alloc(1)])],
  ['a name twice', 400, batchOf([GOOD, GOOD])],
  ['a file of a whole block', 400, batchOf([GOOD, ['refused/x', noise(MiB)]])],
  ['too many files', 400, batchOf(Array.from({ length: 1001 }, (_, index) => [`refused/${index}`, '']))],
  [
    'too many bytes',
    413,
    batchOf(Array.from({ length: 9 }, (_, index) => [`refused/${index}`, noise(MiB - 1)])),
  ],
  ['a folder with content', 400, batchOf([GOOD, ['refused/x/', 'x', { kind: 'folder' }]])],
  ['an unknown kind', 400, batchOf([GOOD, ['refused/x', 'x', { kind: 'device' }]])],
])('a batch with %s is refused whole', async (_what, status, body) => {
  expect((await post(shared, body)).status).toBe(status)
  expect(await storedUnder(shared, 'refused/')).toEqual([])
})

test('no changed byte and no odd manifest gets past the parser unexplained', async () => {
  const body = batchOf([
    ['a', 'one'],
    ['b/', '', { kind: 'folder' }],
    ['c', 'two', { metadata: { k: 'v' } }],
  ])
  const isRefusal = (error) => ['bad_request', 'checksum_mismatch'].includes(error.code)
  for (const index of body.keys()) {
    const changed = Buffer.from(body)
    changed[index] ^= 1
    await expect(parseBatch(changed)).rejects.toSatisfy(isRefusal)
  }
  const field = fc.constantFrom('name', 'size', 'sha256', 'metadata', 'kind', 'after')
  const holds = async (key, value) => {
    try {
      return (await parseBatch(batchOf([['a', 'one', { [key]: value }]]))).every(
        ({ metadata, content }) =>
          String(content) === 'one' && Object.values(metadata).every((each) => typeof each === 'string'),
      )
    } catch (error) {
      return isRefusal(error)
    }
  }
  await fc.assert(fc.asyncProperty(field, fc.jsonValue(), holds), { seed: 12, numRuns: 1000 })
})

test('size limits and hooks judge each file, and the others are stored', async () => {
  const finished = []
  const hooks = await listen(async (request, response) => {
    const { Type, Event } = JSON.parse(await text(request))
    const name = Event.Upload.MetaData.filename
    if (Type === 'post-finish') finished.push(name)
    response.end(JSON.stringify({ RejectUpload: Type === 'pre-create' && name === 'vetoed' }))
  })
  const server = await startServer(['--max-size', '1K', '--hooks-http', hooks.url])
  const { json } = await post(
    server,
    batchOf([
      ['hollow/', '', { kind: 'folder' }],
      ['vetoed', 'v'],
      ['large', noise(2 * KiB)],
      ['fine', 'f'],
    ]),
  )
  expect(json.files.map(({ status }) => status)).toEqual([undefined, 400, 413, undefined])
  await until(() => finished.length > 0)
  expect(finished).toEqual(['fine'])
  expect((await storedUnder(server)).map(({ name }) => name)).toEqual(['fine', 'hollow/'])
})

test('batches side by side stay within a quota', async () => {
  const server = await startServer([], { users: { alice: ['--quota', '1M'] } })
  const token = server.tokens.alice
  const answers = await Promise.all(
    [1, 2, 3, 4, 5].map((n) =>
      post(
        server,
        batchOf([
          [`a${n}`, noise(200 * KiB)],
          [`b${n}`, noise(200 * KiB)],
        ]),
        bearer(token),
      ),
    ),
  )
  expect(answers.filter(({ status }) => status === 200).length).toBe(2)
  expect((await storedUnder(server, '', token)).length).toBe(4)
})

test('an invitation puts whatever is sent into its folder', async () => {
  const server = await startServer([], { users: { alice: [] } })
  const env = { LONGHAUL_TOKEN: server.tokens.alice }
  const link = ok(await server.cli(['invite', '--into', 'in/box'], { env })).stdout.trim()
  ok(
    await server.cli([
      'upload',
      await makeTree({ small: 's', large: 2 * MiB, 'void/': '' }),
      '--server',
      link,
    ]),
  )
  await post({ url: link }, batchOf([['../escape', 'x']]))
  await send('PUT', `${link}/files/put`, {}, 'x')
  expect((await storedUnder(server, '', server.tokens.alice)).map(({ name }) => name)).toEqual(
    ['__/escape', 'put', 'tree/large', 'tree/small', 'tree/void/'].map((name) => `in/box/${name}`),
  )
})
