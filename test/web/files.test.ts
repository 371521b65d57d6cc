import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'
import { audit, openPage, press, region, saved, see, signIn } from '../support/browser'
import { rot } from '../support/damage'
import { MiB, noise, sha256, sha256OfFile, tempDir } from '../support/files'
import { bearer, create, openPatch, send, store } from '../support/http'
import { silence } from '../support/media'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { describeTree, makeTree } from '../support/trees'

test('damage and the room that history takes are shown, and a folder is deleted with its history', async (context) => {
  const server = await startServer()
  const client = server.client()
  await client.uploadFolder(await makeTree({ db: 2 * MiB, notes: 'old' }))
  const dir = await makeTree({ db: 2 * MiB + 1, notes: 'new' })
  await client.uploadFolder(dir, { delete: true })
  const page = await openPage(context, server.url)
  await see(page, '4.0 MiB used on the server, 2.0 MiB of it by history')
  await rot(server, (await client.info('tree/db')).id)
  await client.verifyFolder('tree/')
  await see(page, '1 damaged')
  await audit(page, 'damaged-folder')
  await page.getByRole('link', { name: 'tree/' }).click()
  await see(page, 'is damaged: block 2 does not match its checksum. Upload it again.')
  await audit(page, 'damaged-file')
  await page.getByRole('link', { name: 'All files' }).click()
  await press(page, 'Delete tree/')
  await see(page, '2 files with 2 other versions')
  await see(page, 'That includes the history')
  await page.getByRole('dialog').getByRole('button', { name: 'Delete' }).click()
  await see(page, '0 B used')
})

test('the list is paged and searched, and a file is deleted with the keyboard', async (context) => {
  const server = await startServer()
  for (let index = 0; index < 52; index++)
    await store(server, noise(9, index), { filename: `file-${index}.bin` })
  const page = await openPage(context, server.url)
  const names = region(page, 'Files').locator('.name')
  await until(async () => (await names.count()) === 50)
  await press(page, /^Next/)
  await until(async () => String(await names.allTextContents()) === 'file-50.bin,file-51.bin')
  await page.getByRole('searchbox').fill('FILE-13')
  await until(async () => String(await names.allTextContents()) === 'file-13.bin')
  await page.getByText('Checksum').click()
  await see(page, sha256(noise(9, 13)))
  await page.getByRole('button', { name: 'Delete file-13.bin' }).press('Enter')
  await see(page, 'gone for good')
  await page.keyboard.press('Tab')
  await page.keyboard.press('Enter')
  await see(page, 'No file has "FILE-13"')
  expect(await server.files()).toHaveLength(51)
})

test('folders are browsed and sorted, and a selection is downloaded and deleted with its versions', async (context) => {
  const server = await startServer([], { users: { alice: ['--quota', '20M'] } })
  const { alice } = server.tokens
  const tree = await makeTree({
    'a+b & #c%/x': 5,
    'a+b & #c%/y': 2 * MiB,
    'cut.txt': 7,
    'large.bin': 3 * MiB,
    'keep.txt': 1,
  })
  await store(server, Buffer.from('first draft'), { filename: 'tree/cut.txt' }, bearer(alice))
  await server.client({ token: alice }).uploadFolder(tree)
  const page = await openPage(context, server.url)
  await see(page, 'Access token')
  await audit(page, 'sign-in')
  await signIn(page, alice)
  await see(page, '5.0 MiB of 20.0 MiB used')
  await see(page, '5 files · 5.0 MiB')
  const shows = (...names) =>
    until(
      async () =>
        String(await region(page, 'Files').locator('.name').filter({ visible: true }).allTextContents()) ===
        String(names),
    )
  await page.getByRole('link', { name: 'tree/' }).click()
  await page.getByRole('link', { name: 'a+b & #c%/' }).click()
  await page.reload()
  await shows('x', 'y')
  await page.goBack()
  await shows('a+b & #c%/', 'cut.txt', 'keep.txt', 'large.bin')
  await page.getByLabel('Order').selectOption('Largest first')
  await shows('a+b & #c%/', 'large.bin', 'cut.txt', 'keep.txt')
  await page.getByText('1 other version').click()
  await page.locator('.versions').getByText('Checksum').click()
  await see(page, sha256('first draft'))

  await page.getByLabel('Select all').check()
  await page.getByLabel('Select keep.txt').uncheck()
  await see(page, '3 selected')
  await audit(page, 'browse')
  const zip = await saved(page, () => press(page, 'Download the selection'))
  const unpacked = await tempDir()
  execFileSync('unzip', ['-q', zip.path, '-d', unpacked])
  const { 'keep.txt': _kept, ...selected } = await describeTree(tree)
  expect(await describeTree(unpacked)).toEqual(selected)
  expect(await server.client({ token: alice }).links()).toEqual([])

  await press(page, 'Delete the selection')
  await see(page, '4 files with 1 other version (5.0 MiB)')
  await audit(page, 'delete')
  await page.getByRole('dialog').getByRole('button', { name: 'Delete' }).click()
  await shows('keep.txt')
  expect(await server.files(alice)).toMatchObject([{ name: 'tree/keep.txt' }])
})

test('a seek makes a Range request', async (context) => {
  const server = await startServer()
  await store(server, silence(600), { filename: 'talk.wav' })
  const page = await openPage(context, (await tcpProxy(server.port, { down: { rate: 2 * MiB } })).url)
  await press(page, 'Play talk.wav')
  await until(() => page.locator('audio').evaluate((audio) => audio.duration === 600))
  const late = page.waitForResponse(
    (response) => Number(/bytes (\d+)/.exec(response.headers()['content-range'])?.[1]) > 40 * MiB,
  )
  await page.locator('audio').evaluate((audio) => {
    audio.currentTime = 500
  })
  expect((await late).status()).toBe(206)
  await until(() => page.locator('audio').evaluate((audio) => !audio.seeking && audio.currentTime >= 500))
})

test("Chromium's download manager resumes a cut download, under the file's name", async (context) => {
  const server = await startServer()
  const [content, filename] = [noise(20 * MiB), 'Résumé 写真 (final), v2 🎬.mov']
  await store(server, content, { filename })
  const link = await tcpProxy(server.port, { down: { cutEvery: 8 * MiB, rate: 20 * MiB } })
  const page = await openPage(context, link.url)
  const [download] = await Promise.all([
    page.waitForEvent('download'),
    page.getByRole('link', { name: /^Download/ }).click(),
  ])
  expect(download.suggestedFilename()).toEqual(filename)
  expect(await sha256OfFile(await download.path())).toEqual(sha256(content))
  expect(link.counts.cuts).toBeGreaterThanOrEqual(2)
  expect(link.bytes.down).toBeLessThan(28 * MiB)
})

test("other clients' transfers and the server's figures are live, at a phone's width too", async (context) => {
  const server = await startServer()
  const page = await openPage(context, server.url, {
    viewport: { width: 360, height: 700 },
    colorScheme: 'dark',
  })
  await store(server, noise(9), { filename: 'long'.repeat(60) })
  openPatch(await create(server, 4 * MiB), 0, 4 * MiB, noise(MiB))
  await see(page, 'Uploading · 1.0 MiB of 4.0 MiB')
  await see(page, /Server memory \d+/)
  await see(page, 'longlong')
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360)
})

test.for([
  ['page.html', 'text/html', '<p>shown</p><script>fetch("/api/files?ran")</script>'],
  [
    'image.svg',
    'image/svg+xml',
    '<svg xmlns="http://www.w3.org/2000/svg"><text y="20">shown</text><script>fetch("/api/files?ran")</script></svg>',
  ],
])(
  'an uploaded %s runs no script, even when a proxy has it shown in place',
  async ([filename, type, markup], context) => {
    const server = await startServer()
    const url = await store(server, Buffer.from(markup), { filename })
    const { headers, body } = await send('GET', url)
    expect(headers['content-type']).toEqual(type)
    expect(headers['content-disposition']).toEqual(expect.stringMatching(/^attachment/))
    const page = await openPage(context, server.url)
    await page.route(url, (route) =>
      route.fulfill({ headers: { ...headers, 'content-disposition': 'inline' }, body }),
    )
    const blocked = page.waitForEvent('console', (message) =>
      message.text().includes('Blocked script execution'),
    )
    await page.goto(url)
    await blocked
    expect(await page.evaluate(() => window.origin)).toBe('null')
  },
)
