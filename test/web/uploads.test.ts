import { join } from 'node:path'
import { expect, test } from 'vitest'
import { CHROMIUM_ARGUMENTS } from '../../dist/devtools/browsers.js'
import { audit, choose, DONE, openPage, press, region, see } from '../support/browser'
import { flipByte, MiB, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { first, httpProxy } from '../support/http-proxy'
import { isPiece } from '../support/pieces'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

/** A page that is part of the way through an upload, over a slow link. */
async function midway(context) {
  const server = await startServer()
  const link = await tcpProxy(server.port, { up: { rate: 4 * MiB } })
  const file = await sourceFile(40 * MiB + 7)
  const page = await openPage(context, link.url)
  await choose(page, 'Choose files', file.path)
  const { id } = await server.reached(3 * MiB)
  /** As the upload that it began as. */
  const finishes = async () => {
    link.rules.up.rate = undefined
    await see(page, DONE)
    expect(await server.files()).toMatchObject([{ id, sha256: file.sha256 }])
  }
  return { server, link, file, page, finishes }
}

test('picked files, a folder and a dropped file arrive under their names', async (context) => {
  const server = await startServer()
  const page = await openPage(context, server.url)
  await see(page, 'No files yet')
  const dir = await tempDir()
  const named = await sourceFile(5 * MiB + 1, { name: 'Résumé 写真 (final), <img src=x> "v2".mov', dir })
  const [empty, inner] = [
    await sourceFile(0, { name: 'empty', dir }),
    await sourceFile(99, { name: 'photos/2024/a.jpg', dir }),
  ]
  await choose(page, 'Choose files', [named.path, empty.path])
  await choose(page, 'Choose a folder', join(dir, 'photos'))
  await page.evaluate(() => {
    const dataTransfer = new DataTransfer()
    dataTransfer.items.add(new File(['dropped'], 'dropped.txt'))
    document.body.dispatchEvent(new DragEvent('drop', { dataTransfer, bubbles: true }))
  })
  await until(async () => (await region(page, 'Uploads').getByText(DONE).count()) === 3)
  const expected = [named, { name: 'dropped.txt', sha256: sha256('dropped') }, empty, inner]
  expect(await server.files()).toMatchObject(expected.map(({ name, sha256 }) => ({ name, sha256 })))
  await page.getByRole('region', { name: 'Files', exact: true }).getByText(named.name).waitFor()
})

test('it shows its pace, pauses and resumes', async (context) => {
  const { page, finishes } = await midway(context)
  await see(page, /of 40\.0 MiB · .*\/s · .* left/)
  await press(page, /^Pause/)
  await see(page, 'Paused')
  await audit(page, 'paused')
  await press(page, /^Resume/)
  await finishes()
})

test('cancelling leaves nothing on the server', async (context) => {
  const { server, page } = await midway(context)
  await press(page, /^Cancel/)
  await until(async () => (await server.files()).length === 0)
  await see(page, 'No files yet')
})

test('it carries on by itself after going offline', async (context) => {
  const { page, link, finishes } = await midway(context)
  await page.context().setOffline(true)
  link.cutAll()
  await see(page, 'Offline.')
  await audit(page, 'offline')
  await page.context().setOffline(false)
  await finishes()
})

test('it carries on by itself after a server restart', async (context) => {
  const { server, page, finishes } = await midway(context)
  await server.kill()
  await see(page, 'It will carry on by itself')
  await server.start()
  await finishes()
})

test('after a reload it resumes with the same file, and not with a lookalike', async (context) => {
  const { page, file, finishes } = await midway(context)
  await page.reload()
  await see(page, /Unfinished: 1 file .* · [1-9].* of 40/)
  const lookalike = await sourceFile(file.size)
  await flipByte(lookalike.path, 2 * MiB)
  await choose(page, /^Choose again/, lookalike.path)
  await see(page, 'That is not the file')
  await audit(page, 'lookalike')
  await choose(page, /^Choose again/, file.path)
  await finishes()
})

test('a flipped bit is caught by its block checksums', async (context) => {
  const { link, finishes } = await midway(context)
  link.rules.up.flipAt = [link.bytes.up]
  await until(() => link.counts.flips === 1)
  await finishes()
})

test('under a prefix, 5xx answers to HEAD and a cap on bodies start no new upload', async (context) => {
  const server = await startServer()
  const lose = first(
    1,
    ({ method, headers }) => method === 'PATCH' && headers['upload-offset'] !== '0',
    [502],
  )
  const refuse = first(
    4,
    ({ method }) => method === 'HEAD' && gateway.seen.some(({ status }) => status === 502),
    [503],
  )
  const gateway = await httpProxy(server.port, {
    prefix: '/under',
    maxBody: MiB,
    inject: (request) => lose(request) ?? refuse(request),
  })
  const file = await sourceFile(6 * MiB)
  const page = await openPage(context, `${gateway.url}/under/`)
  await choose(page, 'Choose files', file.path)
  await see(page, DONE)
  expect(gateway.seen.filter(({ status }) => status === 503)).toHaveLength(4)
  expect(gateway.seen.filter(({ method, url }) => method === 'POST' && url.endsWith('/files'))).toHaveLength(
    1,
  )
  expect(await server.files()).toMatchObject([{ sha256: file.sha256 }])
})

test('where each connection is limited it takes six, with pieces that fit a cap on bodies and survive cuts', async (context) => {
  const server = await startServer()
  const gateway = await httpProxy(server.port, { maxBody: 700_000 })
  const link = await tcpProxy(gateway.port, { up: { rate: 400_000 } })
  const file = await sourceFile(40 * MiB + 5)
  const page = await openPage(context, link.url)
  await choose(page, 'Choose files', file.path)
  await see(page, 'Paused, to leave every connection')
  await audit(page, 'six-connections')
  link.cutAll()
  link.rules.up.rate = undefined
  await see(page, DONE)
  await see(page, 'Nothing is moving')
  expect(gateway.seen.filter((request) => isPiece(request) && request.status === 200).length).toBeGreaterThan(
    6,
  )
  expect(await server.files()).toMatchObject([{ sha256: file.sha256 }])
})

test("a refusal is shown in the server's words", async (context) => {
  const server = await startServer(['--max-size', '1M'])
  const page = await openPage(context, server.url)
  await choose(page, 'Choose files', (await sourceFile(2 * MiB)).path)
  await see(page, 'limit of 1.0 MiB')
  expect(await server.files()).toEqual([])
})

test('a second tab shows an upload that the first has finished as delivered, and cannot delete it', async (context) => {
  const { server, page, link, file, finishes } = await midway(context)
  const [watching, deaf] = [await page.context().newPage(), await page.context().newPage()]
  await deaf.addInitScript(() => Object.defineProperty(BroadcastChannel.prototype, 'onmessage', { set() {} }))
  for (const tab of [watching, deaf]) await tab.goto(link.url)
  await see(watching, 'Being sent in another tab')
  await see(deaf, /Unfinished: 1 file/)
  await finishes()
  await see(watching, DONE)
  const [answer] = await Promise.all([
    deaf.waitForResponse((response) => response.request().method() === 'DELETE'),
    press(deaf, /^Cancel/),
  ])
  expect(answer.status()).toBe(412)
  expect(await server.files()).toMatchObject([{ sha256: file.sha256 }])
})

test('another file is not taken for the unfinished one, and goes under its own name', async (context) => {
  const { server, page, link, file } = await midway(context)
  await page.reload()
  link.rules.up.rate = undefined
  const other = await sourceFile(file.size, { name: 'other.bin', seed: 2 })
  await choose(page, /^Choose again/, other.path)
  await see(page, 'Those are not the files')
  await choose(page, 'Choose files', other.path)
  await see(page, DONE)
  expect(await server.files()).toMatchObject([
    { name: 'other.bin', sha256: other.sha256 },
    { name: file.name, state: 'receiving' },
  ])
})

test('a file that changes on the way is never stored as a mix', async (context) => {
  const { server, page, link, file } = await midway(context)
  await flipByte(file.path, MiB)
  link.cutAll()
  await see(page, 'It may have changed')
  link.rules.up.rate = undefined
  await choose(page, /^Choose again/, file.path)
  await see(page, 'That is not the file')
  await press(page, /^Retry failed/)
  await see(page, DONE)
  expect(await server.files()).toMatchObject([{ sha256: await sha256OfFile(file.path) }])
})

test('an upload that is deleted from the list stops, and its sender is told', async (context) => {
  const { server, page, link, file } = await midway(context)
  await press(page, `Delete ${file.name}`)
  await page.getByRole('dialog').getByRole('button', { name: 'Delete' }).click()
  await see(page, 'It was deleted on the server')
  expect(await server.files()).toEqual([])
  link.rules.up.rate = undefined
  await press(page, /^Retry failed/)
  await see(page, DONE)
})

test("a gateway's 404 and a login page are outages, not the server's word", async (context) => {
  const server = await startServer()
  const isLater = ({ method, headers }) => method === 'PATCH' && headers['upload-offset'] !== '0'
  const rules = [
    first(2, isLater, [404]),
    first(2, ({ method }) => method === 'HEAD', [200, { 'content-type': 'text/html' }, '<h1>Sign in</h1>']),
    first(2, ({ url }) => url.endsWith('/batches'), [200, {}, '{"files":[{"id":"made-up"}]}']),
  ]
  const gateway = await httpProxy(server.port, {
    inject: (request) => rules.map((rule) => rule(request)).find(Boolean),
  })
  const files = [await sourceFile(3 * MiB), await sourceFile(9, { name: 'tiny' })]
  const page = await openPage(context, gateway.url)
  await choose(
    page,
    'Choose files',
    files.map(({ path }) => path),
  )
  await see(page, DONE)
  expect(gateway.seen.filter(({ method, status }) => method === 'PATCH' && status === 404)).toHaveLength(2)
  expect(gateway.seen.filter(({ url }) => url === '/files')).toHaveLength(1)
  expect(await server.files()).toMatchObject(files.map(({ sha256 }) => ({ sha256 })))
})

test('without WebAssembly it still hashes', async (context) => {
  const server = await startServer()
  const file = await sourceFile(2 * MiB + 1)
  const page = await openPage(context, 'about:blank')
  await page.route('**/checksum-worker.js', async (route) =>
    route.fulfill({
      contentType: 'text/javascript',
      body: `delete self.WebAssembly;${await (await route.fetch()).text()}`,
    }),
  )
  await page.goto(server.url)
  await choose(page, 'Choose files', file.path)
  await see(page, DONE)
  expect(await page.workers()[0].evaluate(() => typeof WebAssembly)).toBe('undefined')
  expect(await server.files()).toMatchObject([{ sha256: file.sha256 }])
})

test('a collection of garbage in the middle of reading a file does not stall it', async (context) => {
  const server = await startServer()
  const page = await openPage(context, server.url, {
    args: [...CHROMIUM_ARGUMENTS, '--js-flags=--expose-gc'],
  })
  await until(() => page.workers().length === 3)
  for (const worker of page.workers())
    await worker.evaluate(() => void setInterval(() => globalThis.gc({ execution: 'async' }), 5))
  const file = await sourceFile(64 * MiB)
  await choose(page, 'Choose files', file.path)
  await see(page, DONE)
  expect(await server.files()).toMatchObject([{ sha256: file.sha256 }])
})
