import { expect, test } from 'vitest'
import { childrenOf } from '../../dist/server/browse/level.js'
import { allPages, send, store } from '../support/http'
import { startServer } from '../support/server'
import { sendBatch } from '../support/trees'

async function namesIn(root, query) {
  const pages = await allPages(
    async (cursor) =>
      (await send('GET', `${root}/api/folder?${new URLSearchParams({ ...query, cursor })}`)).json,
  )
  return pages
    .flatMap((page) => [...page.folders, ...page.files])
    .map(({ name }) => name.slice(query.prefix.length))
}

test('one level of a folder comes in any order, page by page, to its owner and through a link', async () => {
  const server = await startServer()
  await sendBatch(server, [['f/take 10', 'old']])
  await sendBatch(server, [
    ['f/take 10', '1'],
    ['f/take 2', '4444'],
    ['f/a.txt', '22'],
    ['f/a/deep/x', '333'],
    ['f/a/y', '333'],
    ['f/empty/', '', { kind: 'folder' }],
    ['f.txt', 'outside'],
    ['g/z', 'outside'],
  ])
  const { url } = await server.client().share('f/')
  for (const root of [server.url, url]) {
    expect(await namesIn(root, { prefix: 'f/', limit: 2 })).toEqual([
      'a/',
      'empty/',
      'a.txt',
      'take 2',
      'take 10',
    ])
    expect(await namesIn(root, { prefix: 'f/', limit: 1, order: 'smallest' })).toEqual([
      'empty/',
      'a/',
      'take 10',
      'a.txt',
      'take 2',
    ])
    expect(await namesIn(root, { prefix: 'f/empty/' })).toEqual([])
  }
  expect(await namesIn(url, { prefix: 'g/' })).toEqual([])
  expect((await send('GET', `${server.url}/api/folder?prefix=f/`)).json).toMatchObject({
    folders: [{ files: 2, size: 6 }, { files: 0 }],
    files: [{ versions: 1 }, { versions: 1 }, { versions: 2, size: 1 }],
  })
  for (const query of ['order=toString', 'cursor=e30', 'limit=0'])
    expect((await send('GET', `${server.url}/api/folder?${query}`)).status).toBe(400)
})

test('a search finds a name whether its accents are composed or not', async () => {
  const server = await startServer()
  for (const filename of ['Café 1'.normalize('NFD'), 'café 2', 'other'])
    await store(server, Buffer.from('x'), { filename })
  for (const form of ['NFC', 'NFD'])
    expect(
      (await send('GET', `${server.url}/api/files?search=${encodeURIComponent('CAFÉ'.normalize(form))}`)).json
        .files,
    ).toHaveLength(2)
})

test('huge folders are passed over, and what follows them is still listed', async () => {
  const names = Array.from({ length: 8 * 12_000 }, (_, index) => `huge${index % 8}/${index}`)
    .concat('huge7x/a', 'last')
    .sort()
  let read = 0
  const entries = async (after, limit) => {
    const start = after ? names.findIndex((name) => name > after.name) : 0
    read += limit
    return start < 0
      ? []
      : names
          .slice(start, start + limit)
          .map((name) => ({ name, size: 1, createdAt: 1, state: 'ready', owner: null }))
  }
  const children = []
  for await (const run of childrenOf(entries, '', null)) children.push(...run)
  expect(children).toMatchObject([
    ...Array.from({ length: 8 }, (_, index) => ({ name: `huge${index}/`, isLarger: true })),
    { name: 'huge7x/', count: 1 },
    { name: 'last' },
  ])
  expect(read).toBeLessThan(55_000)
})
