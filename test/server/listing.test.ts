import { beforeAll, expect, test } from 'vitest'
import { allPages, send, store } from '../support/http'
import { sharedServer } from '../support/server'

const server = sharedServer()
const NAMES = ['b/2', 'a', 'b/1', 'B%_', 'b/1', 'c\0d', 'Été', 'b0']
const list = async (query) =>
  (await send('GET', `${server.url}/api/files?${new URLSearchParams(query)}`)).json
const names = async (query) => (await list(query)).files.map((file) => file.name)

beforeAll(async () => {
  for (const [index, filename] of NAMES.entries())
    await server.ready(await store(server, Buffer.alloc(index + 1), { filename }))
})

test.each([
  ['name', ['B%_', 'a', 'b/1', 'b/1', 'b/2', 'b0', 'c\0d', 'Été']],
  ['newest', NAMES.toReversed()],
])('pages in the order %s cover every file once, before and after a restart', async (order, expected) => {
  for (const _pass of ['running', 'restarted']) {
    const seen = (await allPages((cursor) => list({ order, limit: 3, cursor }))).flatMap(({ files }) => files)
    expect(seen.map((file) => file.name)).toEqual(expected)
    expect(seen.filter((file) => file.name === 'b/1').map((file) => file.size)).toEqual([5, 3])
    await server.restart()
  }
})

test('filters take their text literally', async () => {
  expect(await names({ prefix: 'b/' })).toEqual(['b/1', 'b/1', 'b/2'])
  expect(await names({ prefix: 'b/', order: 'newest' })).toEqual(['b/1', 'b/1', 'b/2'])
  expect(await names({ prefix: '%' })).toEqual([])
  expect(await names({ name: 'b' })).toEqual([])
  expect(await names({ name: 'c\0d' })).toEqual(['c\0d'])
  expect(await names({ search: '%_' })).toEqual(['B%_'])
  expect(await names({ search: 'éT' })).toEqual(['Été'])
})

test('a record has the documented fields', async () => {
  const [file] = (await list({ name: 'a' })).files
  expect(Object.keys(file)).toEqual([
    'id',
    'name',
    'size',
    'offset',
    'state',
    'sha256',
    'type',
    'owner',
    'createdAt',
    'finishedAt',
    'expiresAt',
    'metadata',
  ])
  expect(await server.record(file.id)).toEqual(file)
})

test.each([{ limit: '0' }, { limit: 'x' }, { cursor: 'junk' }, { order: 'size' }])(
  '%j is 400, naming the parameter',
  async (query) => {
    expect(await list(query)).toMatchObject({
      status: 400,
      detail: expect.stringContaining(Object.keys(query)[0]),
    })
  },
)
