/** A hand-over in the page, from both sides. */
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import sharp from 'sharp'
import { expect, test } from 'vitest'
import { audit, choose, DONE, drop, openPage, press, region, saved, see, signIn } from '../support/browser'
import { KiB, MiB, noise, sha256, sourceFile, tempDir } from '../support/files'
import { send } from '../support/http'
import { contentsOf, filesIn, guestOf, unzipped } from '../support/links'
import { cli, until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { makeTree, namesOn, storedUnder } from '../support/trees'

const ARRIVED = 'It has arrived; you may close this tab'
const LOGO =
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 9 9"><circle cx="4.5" cy="4.5" r="4" fill="#e0a100"/></svg>'

const card = async (camera) =>
  makeTree(
    { 'IMG_1.JPG': camera.repeat(999), 'MVI_2.MOV': camera.repeat(2 * MiB) },
    join(await tempDir(), 'DCIM'),
  )

test("two senders and their owner, under the operator's name, logo and colour", async (context) => {
  const logo = join(await tempDir(), 'logo.svg')
  await writeFile(logo, LOGO)
  const title = 'North & <South> Studio'
  const server = await startServer(['--title', title, '--logo', logo, '--accent', 'gold'], {
    users: { alice: [] },
  })
  const alice = server.client({ token: server.tokens.alice })
  const page = await openPage(context, server.url)
  await audit(page, 'sign-in')
  await signIn(page, server.tokens.alice)
  await press(page, 'Settings')
  await page.getByLabel('Your name').fill('Post <b>production')
  await page.getByLabel('Your e-mail address').fill('post@example.com')
  await audit(page, 'settings')
  await press(page, 'Save')
  await see(page, 'Post <b>production')
  expect(await alice.profile()).toMatchObject({ email: 'post@example.com', notices: true })

  const message = 'The brief is at https://example.com/brief?a=1. Not javascript:alert(1)'
  const link = await alice.invite({ separate: true, password: 'secret', message })
  const sender = await openPage(context, link.url)
  await see(sender, 'needs a password')
  expect(await sender.getByRole('heading', { level: 1 }).textContent()).toBe(title)
  expect(await sender.locator('h1 img').evaluate(async ({ src }) => (await fetch(src)).text())).toBe(LOGO)
  await audit(sender, 'branded-password')
  await sender.getByLabel('Password').fill('secret')
  await sender.keyboard.press('Enter')
  await see(sender, 'Post <b>production invites you')
  const addresses = await sender.locator('blockquote a').evaluateAll((links) => links.map(({ href }) => href))
  expect(addresses).toEqual(['https://example.com/brief?a=1'])
  await audit(sender, 'branded-invitation')
  const cards = { A: await card('A'), B: await card('B') }
  for (const [camera, path] of Object.entries(cards)) {
    await sender.getByLabel('Your name').fill(`Camera ${camera}`)
    await sender.getByLabel('A note').fill('<i>Day 2</i>')
    await choose(sender, 'Choose a folder', path)
    await see(sender, ARRIVED)
    await audit(sender, 'arrived')
    await press(sender, /^Dismiss/)
  }
  await (await guestOf(server, link)).beginSubmission([await card('C')], {
    from: 'Camera C',
    password: 'secret',
  })

  await page.reload()
  await page.getByText('Who sent what').click()
  await see(page, 'Unfinished: 0 of 2 files')
  await see(region(page, 'Links'), '<i>Day 2</i>')
  await audit(page, 'submissions')
  const zip = await saved(page, () => press(page, 'Download: Camera B'))
  expect(contentsOf(await unzipped(zip.content))).toEqual(contentsOf(await filesIn(cards.B)))
  await press(page, /^Extend: Invitation/)
  await page.getByLabel('More room').selectOption('10.0 GiB')
  await audit(page, 'enlarge')
  await page.getByRole('dialog').getByRole('button', { name: 'Extend' }).click()
  await see(page, 'of 20.0 GiB came in')
})

test.each([
  [['--accent', 'red; } body { display: none'], 'The accent must be a colour'],
  [['--logo', 'missing.png'], 'Cannot use "missing.png" as the logo'],
  [['--logo', 'logo.html'], 'it must be an SVG'],
])('serve %j is refused', async (args, words) => {
  const { code, stderr } = await cli(['serve', '--port', '0', ...args], { cwd: await tempDir() })
  expect(code > 0).toBe(true)
  expect(stderr).toEqual(expect.stringContaining(words))
})

test('a file goes into the folder that is open, and its owner gets a link at the end', async (context) => {
  const server = await startServer()
  await server.client().upload([noise(9)], { name: 'project/day 1/old' })
  const page = await openPage(context, `${server.url}/#/project/day%201/`)
  const file = await sourceFile(2 * MiB)
  await drop(page, [file.path])
  await see(page, DONE)
  expect(await namesOn(server)).toEqual(['project/day 1/old', 'project/day 1/source.bin'])
  await audit(page, 'get-a-link')
  await press(page, /^Get a link/)
  await press(page, 'Make the link')
  const url = await page.getByLabel(/^Link, good until/).inputValue()
  expect(sha256((await send('GET', url)).body)).toBe(file.sha256)
})

test('a folder that is dropped on an invitation again, after its job was dismissed, is stored once', async (context) => {
  const server = await startServer()
  const [link, path] = [await server.client().invite(), await card('A')]
  const page = await openPage(context, link.url)
  for (const _ of [1, 2]) {
    await drop(page, [path])
    await see(page, ARRIVED)
    await press(page, /^Dismiss/)
    await page.reload()
  }
  expect(await storedUnder(server)).toHaveLength(2)
  expect(await server.client().link(link.id)).toMatchObject({ received: 2 * MiB + 999, submissions: [{}] })
})

test('a second tab, a revoked invitation and an expired page say what is so', async (context) => {
  const server = await startServer()
  const [client, slow] = [server.client(), await tcpProxy(server.port, { up: { rate: 256 * KiB } })]
  const link = await client.invite()
  const page = await openPage(context, link.url.replace(server.url, slow.url))
  await choose(page, 'Choose files', (await sourceFile(60 * MiB)).path)
  await server.reached(1)
  const second = await page.context().newPage()
  await second.goto(page.url())
  await see(second, 'Being sent in another tab')
  await audit(second, 'second-tab')
  await second.close()
  await client.revokeLink(link.id)
  await see(page, 'the invitation was revoked')
  expect(await page.getByRole('button', { name: /^(Resume|Try again|Choose)/ }).count()).toBe(0)
  await audit(page, 'revoked-under-way')

  const brief = await client.invite()
  await page.goto(brief.url)
  await see(page, 'Drop files')
  await client.extendLink(brief.id, { expiresIn: 2000 })
  await page.evaluate(() => dispatchEvent(new Event('focus')))
  await see(page, 'This link has expired')
  expect(await page.getByText('Drop files').count()).toBe(0)
})

test('a folder of large photos opens on a phone in under 2 MiB', async (context) => {
  const server = await startServer()
  const tree = await makeTree({ 'broken.jpg': 999 })
  const raw = { width: 2400, height: 1600, channels: 3 }
  for (let index = 0; index < 12; index++) {
    const coarse = sharp(noise(6 * 4 * 3, index), { raw: { ...raw, width: 6, height: 4 } }).resize(raw)
    const grain = { input: noise(raw.width * raw.height * 3, index), raw, blend: 'soft-light' }
    await coarse
      .composite([grain])
      .jpeg({ quality: 100 })
      .toFile(join(tree, `IMG_${index}.jpg`))
  }
  await server.client().uploadFolder(tree, { name: 'Selects' })
  const [{ url, folder }, counted] = [await server.client().share('Selects/'), await tcpProxy(server.port)]
  expect(folder.size).toBeGreaterThan(30 * MiB)
  const page = await openPage(context, url.replace(server.url, counted.url), {
    viewport: { width: 360, height: 720 },
  })
  const shown = () =>
    page.locator('.thumbnail').evaluateAll((all) => all.filter((one) => one.naturalWidth).length)
  await until(async () => (await shown()) === 12)
  expect(counted.bytes.down).toBeLessThan(2 * MiB)
  expect(await page.getByText(/[0-9a-f]{64}/).count()).toBe(0)
  await audit(page, 'gallery')
  await press(page, 'View broken.jpg')
  await see(page, 'cannot show')
  await page.evaluate(() => Object.assign(location, { hash: '/Selects/' }))
  await page.getByRole('dialog').waitFor({ state: 'detached' })
  expect((await server.client().links())[0].downloadStartedAt).toBeUndefined()
})

test('without a way to save, a receiver takes a subfolder, a selection or what is left as a ZIP', async (context) => {
  const server = await startServer()
  const client = server.client()
  await client.uploadFolder(await makeTree({ a: 5, b: 6, c: 7, 'sub/d': 8 }))
  const { url } = await client.share('tree/')
  await client.remove((await client.info('tree/c')).id)
  const page = await openPage(context, url, { prepare: () => delete window.showDirectoryPicker })
  const namesIn = async (click) => Object.keys(await unzipped((await saved(page, click)).content))
  await see(page, '1 file is no longer on the server: "c"')
  await see(page, '3 files')
  await page.getByText('If the download stops').click()
  await see(page, 'choose Resume')
  expect(await page.getByRole('button', { name: 'Save to a folder' }).count()).toBe(0)
  expect(await namesIn(() => page.getByRole('link', { name: 'Download the rest' }).click())).toEqual([
    'tree/a',
    'tree/b',
    'tree/sub/d',
  ])
  expect(await namesIn(() => press(page, 'Download sub/'))).toEqual(['tree/sub/d'])
  for (const name of ['b', 'sub/']) await page.getByLabel(`Select ${name}`, { exact: true }).check()
  await audit(page, 'thinned')
  expect(await namesIn(() => press(page, 'Download the selection'))).toEqual(['tree/b', 'tree/sub/d'])
})

test('a name that is typed late is kept, and the next one does not replace it', async (context) => {
  const server = await startServer()
  const [link, slow] = [await server.client().invite(), await tcpProxy(server.port)]
  const page = await openPage(context, link.url.replace(server.url, slow.url))
  const words = async () =>
    (await server.client().link(link.id)).submissions.map(({ from, message }) => [from, message])
  slow.rules.up.rate = 32 * KiB
  await choose(page, 'Choose a folder', await card('A'))
  await server.reached(1)
  await page.getByLabel('Your name').pressSequentially('Camera A')
  slow.rules.up.rate = undefined
  await see(page, ARRIVED)
  expect(await words()).toEqual([['Camera A', undefined]])
  await page.getByLabel('Your name').fill('Camera B')
  await page.getByLabel('A note').fill('Forgot this')
  await until(async () => (await words())[0][1])
  expect(await words()).toEqual([['Camera A', 'Forgot this']])
})
