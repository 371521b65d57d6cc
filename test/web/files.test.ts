import { expect, test } from 'vitest'
import { choose, openPage, press, see } from '../support/browser'
import { MiB, noise, sha256, sha256OfFile, sourceFile } from '../support/files'
import { bearer, create, openPatch, send, store } from '../support/http'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { makeTree } from '../support/trees'

/** Ten minutes of silence. */
function recording() {
  const wave = Buffer.alloc(44 + 600 * 96_000)
  wave.write('RIFF....WAVEfmt ')
  wave.write('data', 36)
  const fields = {
    4: wave.length - 8,
    16: 16,
    20: 0x1_0001,
    24: 48_000,
    28: 96_000,
    32: 0x10_0002,
    40: wave.length - 44,
  }
  for (const [at, value] of Object.entries(fields)) wave.writeUInt32LE(value, Number(at))
  return wave
}

test('the list is paged and searched, and a file is deleted with the keyboard', async (context) => {
  const server = await startServer()
  for (let index = 0; index < 27; index++)
    await store(server, noise(9, index), { filename: `file-${index}.bin` })
  const page = await openPage(context, server.url)
  const names = page.getByRole('region', { name: 'Files', exact: true }).locator('.name')
  await until(async () => (await names.count()) === 25)
  await press(page, /^Older/)
  await until(async () => (await names.count()) === 2)
  await page.getByRole('searchbox').fill('FILE-13')
  await until(async () => String(await names.allTextContents()) === 'file-13.bin')
  await see(page, sha256(noise(9, 13)).slice(0, 12))
  await page.getByRole('button', { name: 'Delete file-13.bin' }).press('Enter')
  await page.keyboard.press('Tab')
  await page.keyboard.press('Enter')
  await see(page, 'No file has "FILE-13"')
  expect(await server.files()).toHaveLength(26)
})

test('a seek makes a Range request', async (context) => {
  const server = await startServer()
  await store(server, recording(), { filename: 'talk.wav' })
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
  expect([download.suggestedFilename(), await sha256OfFile(await download.path())]).toEqual([
    filename,
    sha256(content),
  ])
  expect(link.counts.cuts).toBeGreaterThanOrEqual(2)
  expect(link.bytes.down).toBeLessThan(28 * MiB)
})

test('sign in, share, invite and sign out, with outsiders at the links', async (context) => {
  const server = await startServer([], { users: { alice: [] } })
  const content = noise(MiB)
  await store(server, content, { filename: 'report.pdf' }, bearer(server.tokens.alice))
  const page = await openPage(context, server.url)
  const signIn = async (token) => {
    await page.getByLabel('Access token').fill(token)
    await page.keyboard.press('Enter')
  }
  await signIn('wrong')
  await see(page, 'The token is not valid')
  await signIn(server.tokens.alice)
  const linkFrom = async (button) => {
    await press(page, button)
    await press(page, 'Make the link')
    const url = await page.getByLabel(/^Link, good until/).inputValue()
    await page.keyboard.press('Escape')
    return url
  }
  const [share, invitation] = [await linkFrom('Share report.pdf'), await linkFrom('Invite')]
  await press(page, 'Sign out')
  await see(page, 'Access token')

  await page.goto(share)
  const [download] = await Promise.all([
    page.waitForEvent('download'),
    page.getByRole('link', { name: 'Download' }).click(),
  ])
  expect(await sha256OfFile(await download.path())).toBe(sha256(content))
  await page.goto(invitation)
  const sent = await sourceFile(2 * MiB)
  await choose(page, 'Choose files', sent.path)
  await see(page, 'Uploaded and verified')
  expect(await page.content()).not.toContain('report.pdf')
  expect(await server.files(server.tokens.alice)).toMatchObject([
    { name: 'report.pdf' },
    { sha256: sent.sha256, owner: 'alice' },
  ])
  await server.admin(['token', 'revoke', 'alice'])
  await page.goto(share)
  await see(page, 'expired or was revoked')
})

test('a link to a folder shows what it holds, and saves its ZIP', async (context) => {
  const server = await startServer()
  const client = server.client()
  await client.uploadFolder(await makeTree({ a: MiB, 'sub/b': MiB }), { name: '<b>shoot' })
  const { url } = await client.share('<b>shoot/')
  const page = await openPage(context, url)
  await see(page, '<b>shoot')
  await see(page, '2 files · 2.0 MiB')
  const [download] = await Promise.all([
    page.waitForEvent('download'),
    page.getByRole('link', { name: 'Download all' }).click(),
  ])
  expect(await sha256OfFile(await download.path())).toBe(
    sha256(Buffer.from(await (await fetch(url)).arrayBuffer())),
  )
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
    expect([headers['content-type'], headers['content-disposition']]).toEqual([
      type,
      expect.stringMatching(/^attachment/),
    ])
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
