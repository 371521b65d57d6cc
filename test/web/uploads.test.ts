import { join } from 'node:path'
import { expect, test } from 'vitest'
import { choose, openPage, press, see } from '../support/browser'
import { flipByte, MiB, sha256, sourceFile, tempDir } from '../support/files'
import { first, httpProxy } from '../support/http-proxy'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

const DONE = 'Uploaded and verified'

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
  await until(async () => (await page.getByRole('region', { name: 'Uploads' }).getByText(DONE).count()) === 4)
  const expected = [named, { name: 'dropped.txt', sha256: sha256('dropped') }, empty, inner]
  expect(await server.files()).toMatchObject(expected.map(({ name, sha256 }) => ({ name, sha256 })))
  await page.getByRole('region', { name: 'Files', exact: true }).getByText(named.name).waitFor()
})

test('it shows its pace, pauses and resumes', async (context) => {
  const { page, finishes } = await midway(context)
  await see(page, /of 40\.0 MiB · .*\/s · .* left/)
  await press(page, /^Pause/)
  await see(page, 'Paused')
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
  await see(page, /Unfinished at [1-9].* Choose the same file/)
  const lookalike = await sourceFile(file.size)
  await flipByte(lookalike.path, 2 * MiB)
  await choose(page, /^Choose file:/, lookalike.path)
  await see(page, 'That is not the file')
  await choose(page, /^Choose file:/, file.path)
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
  expect(gateway.seen.filter(({ method }) => method === 'POST')).toHaveLength(1)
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
  await deaf.addInitScript(() => addEventListener('storage', (event) => event.stopImmediatePropagation()))
  for (const tab of [watching, deaf]) {
    await tab.goto(link.url)
    await see(tab, /Unfinished at/)
  }
  await finishes()
  await see(watching, 'Delivered')
  const [answer] = await Promise.all([
    deaf.waitForResponse((response) => response.request().method() === 'DELETE'),
    press(deaf, /^Cancel/),
  ])
  expect(answer.status()).toBe(412)
  expect(await server.files()).toMatchObject([{ sha256: file.sha256 }])
})

test('starting over with another file stores it under its own name', async (context) => {
  const { server, page, link, file } = await midway(context)
  await page.reload()
  link.rules.up.rate = undefined
  const other = await sourceFile(file.size, { name: 'other.bin' })
  await flipByte(other.path, file.size - 1)
  await choose(page, /^Choose file:/, other.path)
  await see(page, 'That is not the file')
  await press(page, /^Start over/)
  await see(page, DONE)
  expect(await server.files()).toMatchObject([{ name: 'other.bin', size: file.size }])
})
