/** What comes through an invitation: nobody's file hides another's, and the owner is told what is so. */

import { readdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { DAY, HOUR, serverWithClock } from '../../support/clock'
import { KiB, MiB, noise, sha256, tempDir } from '../../support/files'
import { begin, create, encodeMetadata, openPatch, patch, post, send, store } from '../../support/http'
import { contentsOf, filesIn, guestOf, zipAt } from '../../support/links'
import { until } from '../../support/processes'
import { fails, ok, sharedServer, startServer } from '../../support/server'
import { makeTree, storedUnder } from '../../support/trees'

const server = sharedServer([], { users: { alice: [], bob: [], root: ['--scope', 'admin'] } })
const as = (user, options = {}) => server.client({ token: server.tokens[user], ...options })
const command = (user, args) => server.cli(args, { env: { LONGHAUL_TOKEN: server.tokens[user] } })

/** Every camera calls its folder and its files the same. */
async function card(camera) {
  const photos = [300, 300, 301, 70 * KiB, 2 * MiB].map((size, index) => [
    `100/IMG_${index}.JPG`,
    camera.repeat(size),
  ])
  return makeTree(Object.fromEntries(photos), join(await tempDir(), 'DCIM'))
}

async function downloaded(client, reference, options = {}) {
  const output = join(await tempDir(), 'out')
  expect((await client.downloadFolder(reference, { output, ...options })).failures).toEqual([])
  return filesIn(output)
}

test.each([
  ['one after the other', false],
  ['at the same moment', true],
])('two cards of one name, sent %s, give the owner all ten photos', async (into, isTogether) => {
  const alice = as('alice')
  const link = await alice.invite({ into })
  const cards = { A: await card('A'), B: await card('B') }
  const sending = []
  for (const [from, path] of Object.entries(cards)) {
    sending.push((await guestOf(server, link)).uploadFolder(path, { from }))
    if (!isTogether) await sending.at(-1)
  }
  await Promise.all(sending)
  const all = contentsOf(await filesIn(cards.A), await filesIn(cards.B))
  expect(contentsOf(await downloaded(alice, `${into}/`))).toEqual(all)
  const share = await alice.share(`${into}/`)
  expect(contentsOf(await zipAt(share.url))).toEqual(all)
  expect(contentsOf(await downloaded(server.client(), share.url))).toEqual(all)
  const { submissions } = await alice.link(link.id)
  expect(submissions).toHaveLength(2)
  for (const { id, from } of submissions) {
    const sent = contentsOf(await filesIn(cards[from]))
    expect(contentsOf(await downloaded(alice, `submission:${id}`))).toEqual(sent)
    expect(contentsOf(await zipAt((await alice.share(`submission:${id}`)).url))).toEqual(sent)
  }
})

test('the commands: a name, a note and a password in; who sent what, and one submission, out', async () => {
  const password = join(await tempDir(), 'password')
  await writeFile(password, 'sésame\n')
  const flags = ['--into', 'shoot', '--separate', '--password-file', password]
  const url = ok(await command('alice', ['invite', ...flags])).stdout.trim()
  const [path, stateDir] = [await card('C'), await tempDir()]
  const upload = (...more) => server.cli(['upload', path, '--server', url, '--state-dir', stateDir, ...more])
  const refused = await upload()
  expect(refused.code > 0).toBe(true)
  expect(refused.stderr).toEqual(expect.stringContaining('--password-file'))
  const words = [
    '--password-file',
    password,
    '--from',
    '../Camera\u001b[2J C',
    '--message',
    'Day 2\n\u001b[31mred',
  ]
  // A second run of the same is the same submission, and stores nothing again.
  for (const _ of [1, 2]) ok(await upload(...words))
  const shown = ok(await command('alice', ['link', 'show', url])).stdout
  expect(shown).toMatch(/Camera.* C" {2}finished: 5 files, 2.1 MiB\n {2}> Day 2\n/)
  expect(shown).not.toContain('\u001b')
  const names = (await storedUnder(server, 'shoot/', server.tokens.alice)).map(({ name }) => name)
  expect(names).toEqual(
    Array(5).fill(expect.stringMatching(/^shoot\/Camera \[2J C [\d-]{10} \w{6}\/DCIM\/100\/IMG_\d.JPG$/)),
  )
  const [, ...args] = /longhaul download \S+/.exec(shown)[0].split(' ')
  const output = join(await tempDir(), 'out')
  ok(await command('alice', [...args, '-o', output]))
  expect(await filesIn(join(output, 'DCIM'))).toEqual(await filesIn(path))
  expect((await command('bob', args)).stderr).toContain('no such submission')
})

test("an outsider's file stands beside the owner's of that name, whichever came first", async () => {
  const alice = as('alice')
  const guest = await guestOf(server, await alice.invite({ into: 'edit' }))
  await alice.upload([Buffer.from('mine')], { name: 'edit/cut.xml' })
  await guest.upload([Buffer.from('returned')], { name: 'cut.xml' })
  await guest.upload([Buffer.from('early')], { name: 'notes' })
  await alice.upload([Buffer.from('late')], { name: 'edit/notes' })
  const got = Object.entries(await downloaded(alice, 'edit/', { allOwners: true })).sort()
  expect(got).toEqual([
    ['cut.xml', sha256('mine')],
    [expect.stringMatching(/^cut~\w{8}\.xml$/), sha256('returned')],
    ['notes', sha256('late')],
    [expect.stringMatching(/^notes~\w{8}$/), sha256('early')],
  ])
  expect(Object.entries(await downloaded(alice, 'edit/')).sort()).toEqual(got)
})

test("an outsider's file does not go out as the owner's", async () => {
  const alice = as('alice')
  await alice.upload([Buffer.from('read me')], { name: 'release/README' })
  await (await guestOf(server, await alice.invite())).upload([Buffer.from('x')], {
    name: 'release/setup.exe',
  })
  const { stdout, stderr } = ok(await command('alice', ['share', 'release/']))
  expect(stderr).toContain('Left out 1 file in "release/" that came through an invitation')
  expect(Object.keys(await zipAt(stdout.trim()))).toEqual(['release/README'])
  expect((await alice.share('release/', { allOwners: true })).folder.files).toBe(2)
})

test('an admin is asked whose folder to share', async () => {
  for (const user of ['alice', 'bob'])
    await as(user).upload([Buffer.from(user)], { name: `campaign/${user}` })
  const asked = await command('root', ['share', 'campaign/'])
  fails(asked, 2, /"alice", "bob".*--owner/)
  const url = ok(await command('root', ['share', 'campaign/', '--owner', 'bob'])).stdout.trim()
  expect(Object.keys(await zipAt(url))).toEqual(['campaign/bob'])
  await expect(as('alice').share('campaign/', { owner: 'bob' })).rejects.toMatchObject({ status: 403 })
})

test('a sender who gives up shows as unfinished, wherever the files are handed on', async () => {
  const notices = []
  const [alice, onNotice] = [as('alice'), ({ message }) => notices.push(message)]
  const link = await alice.invite({ into: 'half' })
  const key = { 'longhaul-submission': 'a-key-that-is-long-enough' }
  const announced = JSON.stringify({ from: 'Slow', files: 200, size: 200 * MiB })
  await send('PUT', `${link.url}/api/submission`, key, announced)
  for (const name of ['a', 'b']) await send('PUT', `${link.url}/files/day/${name}`, key, noise(MiB / 2, name))
  const large = await create(link, 100 * MiB, {
    ...key,
    'upload-metadata': encodeMetadata({ filename: 'c' }),
  })
  await patch(large, 0, noise(MiB), key)
  const words = 'unfinished: 2 of 200 files, 2.0 MiB of 200.0 MiB'
  const { stdout } = ok(await command('alice', ['link', 'show', link.id]))
  expect(stdout).toContain(words)
  expect(stdout).toContain('2.0 MiB of 10.0 GiB received, 1 unfinished')
  await downloaded(alice, 'half/day/', { onNotice })
  await alice.share('half/day/', { onNotice })
  expect(notices.filter((message) => message.includes(words))).toHaveLength(2)
  const { folders } = await (await server.get('/api/folder?prefix=half/', server.tokens.alice)).json()
  expect(folders).toMatchObject([{ name: 'half/day/', isUnfinished: true }])
})

test("a plain client's file is a submission by itself", async () => {
  const alice = as('alice')
  const link = await alice.invite({ into: 'plain', separate: true })
  for (const text of ['one', 'two!'])
    await server.ready(await store(link, Buffer.from(text), { filename: 'f' }), server.tokens.alice)
  const { submissions } = await alice.link(link.id)
  expect(submissions.map(({ received, finishedAt }) => [received.size, Boolean(finishedAt)])).toEqual([
    [4, true],
    [3, true],
  ])
  expect(await downloaded(alice, `submission:${submissions[0].id}`)).toEqual({ f: sha256('two!') })
})

test('an invitation that is full can be enlarged, and keeps its end', async () => {
  const link = await as('alice').invite({ into: 'grown', maxSize: MiB, expiresIn: HOUR })
  const guest = await guestOf(server, link)
  await expect(guest.upload([noise(2 * MiB)], { name: 'f' })).rejects.toThrow('enlarge')
  ok(await command('alice', ['link', 'extend', link.id, '--max-size', '1G']))
  await guest.upload([noise(2 * MiB)], { name: 'f' })
  expect(await as('alice').link(link.id)).toMatchObject({ expiresAt: link.expiresAt, maxSize: 1024 * MiB })
})

test('revoking stops a PUT and a PATCH that are under way', async () => {
  const alice = as('alice')
  const link = await alice.invite({ into: 'revoked' })
  const url = await create(link, 2 * MiB, { 'upload-metadata': encodeMetadata({ filename: 'patched' }) })
  const put = begin('PUT', `${link.url}/files/put`, { 'content-length': 2 * MiB })
  put.request.write(noise(MiB))
  const requests = [put, openPatch(url, 0, 2 * MiB, noise(MiB))]
  const stored = () => storedUnder(server, 'revoked/', server.tokens.alice)
  await until(async () => (await stored()).length === 2)
  await alice.revokeLink(link.id)
  for (const { request, answer } of requests) {
    request.end(noise(MiB))
    expect(
      await answer.then(
        ({ status }) => status,
        () => 410,
      ),
    ).toBe(410)
  }
  expect((await stored()).filter(({ state }) => state !== 'receiving')).toEqual([])
})

test('room that a sender has abandoned comes back, and that of one who is at work does not', async () => {
  const own = await serverWithClock()
  const link = await own.client().invite({ maxSize: 3 * MiB })
  await patch(await create(link, 3 * MiB), 0, noise(KiB))
  const again = async () => (await post(link, { 'upload-length': 3 * MiB })).status
  expect(await again()).toBe(413)
  expect((await own.client().link(link.id)).received).toEqual(KiB)
  await own.moveClock(HOUR)
  expect(await again()).toBe(201)
  expect(await own.files()).toHaveLength(1)
})

test('with delivery and expiry, each sender keeps their file, and the size is for all time', async () => {
  const inbox = await tempDir()
  const own = await serverWithClock(['--deliver-to', inbox, '--expire-finished', '1d'])
  const link = await own.client().invite({ maxSize: MiB })
  const contents = [1, 2, 3].map((seed) => noise(400 * KiB, seed))
  // A hidden file is still on its way, and may be gone in a moment.
  const delivered = async () =>
    (await readdir(join(inbox, '_unowned')).catch(() => [])).filter((name) => !name.startsWith('.'))
  const statuses = []
  for (const [index, content] of contents.entries()) {
    statuses.push((await send('PUT', `${link.url}/files/report.pdf`, {}, content)).status)
    await until(async () => (await delivered()).length === Math.min(index + 1, 2))
    await own.moveClock(2 * DAY)
    await own.restart()
    await until(async () => (await own.files()).length === 0)
  }
  expect(statuses).toEqual([201, 201, 413])
  expect(contentsOf(await filesIn(inbox))).toEqual(contents.slice(0, 2).map(sha256).sort())
})

test('an invitation does not promise what a quota would refuse', async () => {
  const own = await startServer([], { users: { carol: ['--quota', '5M'] } })
  const { stdout, stderr } = ok(await own.cli(['invite'], { env: { LONGHAUL_TOKEN: own.tokens.carol } }))
  expect(stderr).toContain('A quota leaves only 5.0 MiB')
  const roomOf = async (url) => (await send('GET', `${url}/api/session`)).json.link.room
  expect(await roomOf(stdout.trim())).toBeUndefined()
  expect(await roomOf((await own.client({ token: own.tokens.carol }).invite({ maxSize: MiB })).url)).toBe(MiB)
})

test('a guest who undoes a change has the last word, and every version stays', async () => {
  const alice = as('alice')
  const [link, dir] = [await alice.invite({ into: 'undone' }), await makeTree({ clip: 9 })]
  const guest = await guestOf(server, link)
  for (const text of ['AAA', 'BBB', 'AAA', 'AAA']) {
    const paths = ['clip', 'cut.xml'].map((name) => join(dir, name))
    await writeFile(paths[1], text)
    const submission = await guest.beginSubmission(paths, { message: text })
    for (const path of paths) await guest.upload(path, { submission })
    await submission.finish()
  }
  expect(await storedUnder(server, 'undone/cut', server.tokens.alice)).toHaveLength(3)
  const got = await downloaded(alice, 'undone/')
  expect(got['cut.xml']).toEqual(sha256('AAA'))
  expect(Object.values(got).includes(sha256('BBB'))).toBe(true)
  expect((await alice.link(link.id)).submissions).toMatchObject([
    { received: { files: 2, size: 12 }, message: 'AAA\nBBB\nAAA' },
  ])
})

test("the owner's edit of a marked file does not take the guest's place, nor the other way round", async () => {
  const alice = as('alice')
  await (await guestOf(server, await alice.invite({ into: 'marked' }))).upload([Buffer.from('theirs')], {
    name: 'cut.xml',
  })
  await alice.upload([Buffer.from('mine')], { name: 'marked/cut.xml' })
  const [, marked] = Object.keys(await downloaded(alice, 'marked/')).sort()
  await alice.upload([Buffer.from('theirs')], { name: `marked/${marked}` })
  expect(Object.keys(await downloaded(alice, 'marked/'))).toHaveLength(2)
  await alice.upload([Buffer.from('edited')], { name: `marked/${marked}` })
  const got = await downloaded(alice, 'marked/')
  expect(got[marked]).toEqual(sha256('edited'))
  expect(contentsOf(got)).toEqual(['mine', 'theirs', 'edited'].map(sha256).sort())
  const { url } = await alice.share('marked/', { allOwners: true })
  expect(contentsOf(await zipAt(url))).toEqual(contentsOf(got))
  expect(await downloaded(server.client(), url)).toEqual(got)
})

test('a new version of the same size makes a submission unfinished again, in its share too', async () => {
  const alice = as('alice')
  const link = await alice.invite({ into: 'again' })
  const key = { 'longhaul-submission': 'a-key-that-is-long-enough' }
  await send('PUT', `${link.url}/api/submission`, key, JSON.stringify({ files: 2, size: 18 }))
  for (const name of ['a', 'b']) await send('PUT', `${link.url}/files/${name}`, key, noise(9, name))
  await send('POST', `${link.url}/api/submission/finish`, key)
  await create(link, 9, { ...key, 'upload-metadata': encodeMetadata({ filename: 'b' }) })
  const [{ id, finishedAt }] = (await alice.link(link.id)).submissions
  expect(finishedAt).toBeUndefined()
  expect((await alice.share(`submission:${id}`)).warnings).toEqual([
    expect.stringContaining('unfinished: 1 of 2 files'),
  ])
  expect((await send('POST', `${link.url}/api/submission/finish`, key)).json.received).toEqual({
    files: 2,
    size: 18,
  })
})

test('a rerun that asks for parts stores nothing again', async () => {
  const link = await as('alice').invite({ into: 'parts' })
  const [guest, dir] = [await guestOf(server, link), await makeTree({ big: 20 * MiB })]
  for (const _ of [1, 2]) await guest.upload(join(dir, 'big'), { connections: 2, chunkSize: 4 * MiB })
  expect((await as('alice').link(link.id)).received).toBe(20 * MiB)
})
