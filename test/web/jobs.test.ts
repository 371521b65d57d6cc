/** Folders and many files as one job. */
import { execFileSync } from 'node:child_process'
import { rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { audit, choose, DONE, drop, openPage, press, region, saved, see, signIn } from '../support/browser'
import { KiB, MiB, noise, sha256, sourceFile, tempDir } from '../support/files'
import { bearer, hookReceiver, send, store } from '../support/http'
import { httpProxy } from '../support/http-proxy'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { describeTree, makeTree, manyFiles, namesOn, storedUnder } from '../support/trees'

const SHOOT = { ...manyFiles(300, 40 * KiB), 'big.mov': 12 * MiB + 3 }
const SIZE = Object.values(SHOOT).reduce((sum, size) => sum + size, 0)

async function expectCopy(server, tree, token = undefined, prefix = 'tree/') {
  const output = join(await tempDir(), 'copy')
  await server.client({ token }).downloadFolder(prefix, { output })
  expect(await describeTree(output)).toEqual(await describeTree(tree))
}

/** Half way through a folder, by an invitation. */
async function midway(context, give, terms = {}) {
  const server = await startServer([], { users: { alice: [] } })
  const { alice } = server.tokens
  const link = await tcpProxy(server.port, { up: { rate: 256 * KiB } })
  const invitation = await server
    .client({ token: alice })
    .invite({ message: 'Cards A and B, please.\nThanks!', ...terms })
  const tree = await makeTree(SHOOT)
  const page = await openPage(context, invitation.url.replace(server.url, link.url))
  await give(page, tree)
  const stored = () => storedUnder(server, '', alice)
  await see(page, /[1-9]\d+ of 301 files/)
  await until(async () => (await server.files(alice)).some(({ offset }) => offset > MiB))
  link.rules.up.rate = 16 * KiB
  const finishes = async () => {
    link.rules.up.rate = undefined
    await see(page, `${DONE} · 301 files`)
    expect(await stored()).toHaveLength(301)
    await expectCopy(server, tree, alice)
  }
  return { server, alice, link, invitation, tree, page, stored, finishes }
}

const pick = (page, tree) => choose(page, 'Choose a folder', tree)

test('a job says what is left after a reload, and sends nothing twice', async (context) => {
  const { page, link, tree, stored, finishes } = await midway(context, pick)
  await see(page, 'alice invites you')
  await see(page, 'Cards A and B')
  await audit(page, 'job-running')
  await page.reload()
  const left = Number(/Unfinished: (\d+) files/.exec(await page.getByText(/^Unfinished:/).textContent())[1])
  expect(left).toBeGreaterThanOrEqual(301 - (await stored()).filter(({ sha256 }) => sha256).length)
  expect(left).toBeLessThan(301)
  await page.getByText('What is left').click()
  await see(page, 'tree/big.mov')
  await audit(page, 'job-reloaded')
  link.cutAll()
  const before = link.bytes.up
  await pick(page, tree)
  await finishes()
  expect(link.bytes.up - before).toBeLessThan(SIZE - MiB - (301 - left) * 40 * KiB + 400 * KiB)

  const again = link.bytes.up
  await pick(page, tree)
  await until(async () => (await region(page, 'Uploads').getByText(DONE).count()) === 2)
  expect(link.bytes.up - again).toBeLessThan(300 * KiB)
  expect(await stored()).toHaveLength(301)
})

test('a dropped folder resumes with one click', async (context) => {
  const { page, finishes } = await midway(context, (page, tree) => drop(page, [tree]))
  // The browser would ask for leave to read it again, in a dialog that no test can answer. A second tab keeps the leave.
  const other = await page.context().newPage()
  await other.goto(page.url())
  await see(other, 'Being sent in another tab')
  await page.bringToFront()
  await page.reload()
  await see(page, /^Unfinished:/)
  await press(page, /^Resume/)
  await finishes()
})

test('files that changed or went while the page was closed are sent anew, or said to be left', async (context) => {
  const { server, alice, page, link, tree } = await midway(context, pick)
  await page.reload()
  link.rules.up.rate = undefined
  await rm(join(tree, 'd6/f97'))
  await writeFile(join(tree, 'd0/f0'), 'shorter')
  await writeFile(join(tree, 'd0/f105'), Buffer.alloc(SHOOT['d0/f105'], 'x'))
  await choose(page, /^Choose the folder again/, tree)
  await see(page, /^Unfinished: 1 file /)
  // What a guest has delivered is never hidden, so the owner has the earlier versions too.
  for (const { id, name } of await storedUnder(server, '', alice)) {
    const path = name.slice(name.indexOf('d0/'))
    const earlier = /^d0\/f(0|105)$/.test(path) && noise(SHOOT[path], path)
    if (earlier && (await server.record(id, alice)).sha256 === sha256(earlier))
      await writeFile(join(tree, `${path}~${id.slice(-8)}`), earlier)
  }
  await expectCopy(server, tree, alice)
})

test('cancelling keeps what was delivered, and nothing unfinished', async (context) => {
  const { page, stored } = await midway(context, pick)
  await press(page, /^Cancel/)
  await see(page, 'Cancelled. What was delivered stays')
  await until(async () => (await stored()).every(({ state }) => state === 'ready'))
  await audit(page, 'job-cancelled')
  await page.reload()
  await press(page, /^Dismiss/)
  await until(async () => !(await region(page, 'Uploads').isVisible()))
})

test('when an invitation expires, what has begun finishes, and the rest once it is extended', async (context) => {
  const { server, alice, page, link, tree, invitation, stored, finishes } = await midway(context, pick)
  const owner = server.client({ token: alice })
  await owner.extendLink(invitation.url, { expiresIn: 1 })
  await page.reload()
  await see(page, 'This link has expired')
  link.rules.up.rate = undefined
  await choose(page, /^Choose the folder again/, tree)
  await see(page, /^Stopped/)
  await audit(page, 'job-expired')
  expect((await stored()).find(({ name }) => name === 'tree/big.mov').state).toBe('ready')
  await owner.extendLink(invitation.url)
  await press(page, /^Try again/)
  await finishes()
})

test('failures come first, are retried together, and the receipt is one that sha256sum checks', async (context) => {
  let isStrict = true
  const hook = await hookReceiver(({ Type, Event }) => {
    if (isStrict && Type === 'pre-create' && Event.Upload.MetaData.filename.includes('/d3/'))
      return { RejectUpload: true, HTTPResponse: { Body: 'No raw files, please.' } }
  })
  const server = await startServer(['--hooks-http', hook.url])
  const gateway = await httpProxy(server.port)
  const tree = await makeTree({
    ...manyFiles(210),
    'a: b.lnk': 5,
    'two\nlines': 6,
    'é 写真.mov': 2 * MiB,
    'void/': '',
  })
  const page = await openPage(context, gateway.url, {
    prepare: () => {
      window.locks = []
      navigator.wakeLock.request = async () => ({
        held: window.locks.push('held'),
        release: () => window.locks.push('released'),
      })
    },
  })
  await drop(page, [tree])
  await see(page, 'Not all was delivered · 183 of 213 files')
  await see(page, '30 files failed')
  expect(await page.getByRole('list', { name: 'Files that failed' }).getByText('No raw files').count()).toBe(
    30,
  )
  expect(await region(page, 'Uploads').getByText('/d2/').count()).toBe(0)
  expect(await page.evaluate(() => window.locks)).toEqual(['held', 'released'])
  await audit(page, 'job-failed')
  const receipt = () => saved(page, () => press(page, /^Save the receipt/))
  expect(String((await receipt()).content).match(/^# NOT DELIVERED: tree\/d3\//gm)).toHaveLength(30)
  isStrict = false
  await press(page, /^Retry failed/)
  await see(page, `${DONE} · 213 files`)
  await audit(page, 'job-done')
  const { path, name } = await receipt()
  expect(name).toBe('tree.sha256')
  expect(
    String(execFileSync('sha256sum', ['--strict', '-c', path], { cwd: dirname(tree) })).match(/: OK$/gm),
  ).toHaveLength(213)
  expect(gateway.seen.filter(({ method }) => method === 'POST').length).toBeLessThan(20)
  expect(await namesOn(server)).toEqual(expect.arrayContaining(['tree/a: b.lnk', 'tree/void/']))
})

test('a job that does not fit is refused before a byte goes, and a guest is told whom to ask', async (context) => {
  const server = await startServer([], { users: { alice: ['--quota', '10M'] } })
  const { alice } = server.tokens
  const owner = server.client({ token: alice })
  const tree = await makeTree({ a: 3 * MiB, b: 3 * MiB, c: 9 })
  await store(server, Buffer.alloc(5 * MiB), { filename: 'old' }, bearer(alice))
  const page = await openPage(context, (await owner.invite({ maxSize: 5 * MiB })).url)
  await pick(page, tree)
  await see(page, 'This invitation is too small: 6.0 MiB is needed')
  await page.goto((await owner.invite()).url)
  await pick(page, tree)
  await see(page, 'Ask whoever invited you')
  await audit(page, 'job-no-room')
  expect(await page.content()).not.toContain('5.0 MiB')
  expect(await server.files(alice)).toHaveLength(1)

  await page.goto(server.url)
  await signIn(page, alice)
  await pick(page, tree)
  await see(page, 'quota is full')
  await send('DELETE', `${server.url}/files/${(await server.files(alice))[0].id}`, bearer(alice))
  await press(page, /^Try again/)
  await see(page, DONE)
  // What is there already needs no room.
  await press(page, /^Dismiss/)
  await pick(page, tree)
  await see(page, DONE)
  expect(await server.files(alice)).toHaveLength(3)
})

test('two files of one name both arrive', async (context) => {
  const server = await startServer()
  const files = [await sourceFile(9), await sourceFile(9, { seed: 2 })]
  const page = await openPage(context, server.url)
  await drop(
    page,
    files.map(({ path }) => path),
  )
  await see(page, `${DONE} · 2 files`)
  expect((await server.files()).map(({ sha256 }) => sha256).sort()).toEqual(
    files.map(({ sha256 }) => sha256).sort(),
  )
})

test('what was deleted on the server meanwhile is sent again before the job is done', async (context) => {
  const { server, alice, page, tree, stored, finishes } = await midway(context, pick)
  await page.reload()
  const ids = (await stored()).filter(({ sha256 }) => sha256).map(({ id }) => id)
  await send('POST', `${server.url}/api/deletions`, bearer(alice), JSON.stringify({ ids }))
  await pick(page, tree)
  await finishes()
})

test('another folder with the same names is a job of its own, and the same folder resumes a paused one', async (context) => {
  const { page, link, tree } = await midway(context, pick)
  await press(page, /^Pause/)
  link.rules.up.rate = undefined
  await pick(page, await makeTree({ 'd0/f0': SHOOT['d0/f0'], 'd0/f7': 1, 'd6/f97': 1 }))
  await see(page, `${DONE} · 3 files`)
  await see(page, /^Paused/)
  await pick(page, tree)
  await see(page, `${DONE} · 301 files`)
  expect(await page.locator('.job').count()).toBe(2)
})

test('an earlier version that is sent again becomes the newest', async (context) => {
  const server = await startServer()
  const page = await openPage(context, server.url)
  const versions = [await sourceFile(2 * MiB), await sourceFile(2 * MiB, { seed: 2 })]
  for (const [index, { path }] of [...versions, versions[0]].entries()) {
    await choose(page, 'Choose files', path)
    await until(
      async () =>
        (await page.locator('.job').getByText(DONE).count()) === Math.min(2, index + 1) &&
        (await server.files()).length === index + 1,
    )
    if (index === 1) await press(page, /^Dismiss/)
  }
  expect((await server.files())[0].sha256).toBe(versions[0].sha256)
})

test("a job does not go into another user's account, nor send a file as empty that has been written since", async (context) => {
  const server = await startServer([], { users: { alice: ['--quota', '1M'], bob: [] } })
  const { alice, bob } = server.tokens
  const full = await store(server, Buffer.alloc(MiB), {}, bearer(alice))
  const page = await openPage(context, server.url)
  await signIn(page, alice)
  const tree = await makeTree({ a: 9, growing: 0, empty: 0 })
  await pick(page, tree)
  await see(page, 'quota is full')
  await send('DELETE', full, bearer(alice))
  await writeFile(join(tree, 'growing'), 'now it has content')
  const become = (token) => page.request.post(`${server.url}/api/session`, { headers: bearer(token) })
  await become(bob)
  await press(page, /^Try again/)
  await see(page, 'You are signed out')
  expect(await server.files(bob)).toEqual([])
  await become(alice)
  await press(page, /^Try again/)
  await see(page, '1 file failed')
  expect(await server.files(alice)).toMatchObject([{ name: 'tree/a' }, { name: 'tree/empty' }])
})
