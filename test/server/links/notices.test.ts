/** The e-mail and the hooks that a link's use causes. */
import { rename } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, noise } from '../../support/files'
import { create, hookReceiver, patch, send } from '../../support/http'
import { guestOf } from '../../support/links'
import { testOnce } from '../../support/once'
import { cli, until } from '../../support/processes'
import { ok, startServer } from '../../support/server'
import { mailServer } from '../../support/smtp'
import { makeTree, manyFiles } from '../../support/trees'

async function withMail(options = {}, args = []) {
  const mail = await mailServer(options)
  const users = { alice: ['--email', 'alice@example.com'] }
  const server = await startServer([...mail.args, '--title', 'North Studio', ...args], {
    env: mail.env,
    users,
  })
  const alice = server.client({ token: server.tokens.alice })
  const subjects = () =>
    mail.mails.map(({ headers }) => headers.find((line) => line.startsWith('Subject: ')).slice(9))
  /** The subjects of all that was due by now. It causes one more mail, and waits for that and for the queue to rest. */
  const settled = async () => {
    const before = mail.mails.length
    await (await guestOf(server, await alice.invite())).upload([noise(1)], { name: 'last', from: 'Last' })
    await until(() =>
      subjects()
        .slice(before)
        .some((subject) => subject.includes('Last')),
    )
    return subjects().filter((subject) => !subject.includes('Last'))
  }
  return { mail, server, alice, subjects, settled }
}

test('one mail for a finished submission and one for a first whole download, over STARTTLS with a password', async () => {
  const { mail, server, alice, settled } = await withMail()
  const [link, tree] = [await alice.invite(), await makeTree({ ...manyFiles(30), large: 2 * MiB })]
  const guest = await guestOf(server, link)
  for (const _ of [1, 2]) await guest.uploadFolder(tree, { from: 'Camera B', message: 'Day 2' })
  await (await guestOf(server, link)).beginSubmission([tree], { from: 'Never finishes' })
  const share = await alice.share('tree/')
  await send('GET', share.url, { range: 'bytes=0-0' })
  await alice.link(share.id)
  expect(await settled()).toEqual(['Files from "Camera B" have arrived'])
  for (const agent of ['one', 'two']) {
    await send('GET', share.url, { 'user-agent': agent })
    await alice.link(share.id)
  }
  expect((await settled()).slice(1)).toEqual(['"tree" has been downloaded'])
  const [{ to, headers, body }] = mail.mails
  expect(to).toEqual(['alice@example.com'])
  expect(headers).toEqual(expect.arrayContaining(['From: North Studio <files@example.com>']))
  expect(body).toMatch(/finished: 31 files, 2.0 MiB.*> Day 2.*longhaul download submission:\w{28}/s)
  expect(JSON.stringify(mail.mails)).not.toMatch(/\/[is]\/\w{48}/)
  expect(new Set(mail.logins.map(({ secure }) => secure))).toEqual(new Set([true]))
  expect(server.process.stdout + server.process.stderr).not.toMatch(/ss(\/|%2F)word/)
})

testOnce("a sender's words add no header, no recipient and no markup", async () => {
  const { mail, server, alice } = await withMail()
  const from = 'x\r\nBcc: victim@example.com\u202e <a href=x>'
  const message = 'a\r\n.\r\nRCPT TO:<victim@example.com>\r\n\r\nTo stop these, pay\rhere'
  await (await guestOf(server, await alice.invite())).upload([noise(9)], { name: 'f', from, message })
  const [{ to, headers, body }] = await until(() => mail.mails.length > 0 && mail.mails)
  expect(to).toEqual(['alice@example.com'])
  expect(headers.filter((line) => /^(bcc|content-type)/i.test(line))).toEqual([
    'Content-Type: text/plain; charset=utf-8',
  ])
  expect(body).toContain('> a\n> .\n> RCPT TO:<victim@example.com>\n>')
  expect(body).toMatch(/^> To stop these, pay.+here$/m)
})

test('an invitation cannot flood its maker', async () => {
  const { mail, alice, settled } = await withMail()
  const link = await alice.invite()
  for (let index = 0; index < 25; index++) await send('PUT', `${link.url}/files/${index}`, {}, 'x')
  await until(() => mail.mails.length >= 10)
  expect(await settled()).toHaveLength(10)
  expect(mail.mails.filter(({ body }) => body.includes('left out for a while'))).toHaveLength(1)
  expect((await alice.link(link.id)).submissions).toHaveLength(25)
})

test('a mail server that is down delays the notice, across a kill, and nothing else', async () => {
  const { mail, server, alice, subjects, settled } = await withMail()
  await mail.stop()
  await (await guestOf(server, await alice.invite())).upload([noise(MiB)], { name: 'f', from: 'Patient' })
  await until(() => server.process.stdout.includes('a notice was not delivered'))
  expect((await server.get('/healthz')).status).toBe(200)
  await server.kill()
  await mail.start()
  await server.start()
  await until(() => subjects().length > 0)
  expect(await settled()).toEqual(['Files from "Patient" have arrived'])
})

testOnce('the password is not given to a mail server without TLS', async () => {
  const { mail, server, alice } = await withMail({ disabledCommands: ['STARTTLS'], allowInsecureAuth: true })
  await send('PUT', `${(await alice.invite()).url}/files/f`, {}, 'x')
  await until(() => server.process.stdout.includes('a notice was not delivered'))
  expect({ logins: mail.logins, mails: mail.mails }).toEqual({ logins: [], mails: [] })
})

test('a user turns notices off, and an unknown mailbox is not tried for ever', async () => {
  const { server, alice, settled } = await withMail()
  const profile = (...args) =>
    server.cli(['profile', ...args], { env: { LONGHAUL_TOKEN: server.tokens.alice } })
  const link = await alice.invite()
  expect(ok(await profile('--notices', 'off')).stdout).toMatch(/email +alice@example.com\nnotices +off/)
  await send('PUT', `${link.url}/files/unheard`, {}, 'x')
  await alice.profile({ notices: true, email: 'gone@example.com' })
  await send('PUT', `${link.url}/files/lost`, {}, 'x')
  await until(() => server.process.stdout.includes("refused a user's address"))
  await alice.profile({ email: 'alice@example.com' })
  expect(await settled()).toEqual([])
  for (const email of ['a@example.com, b@example.com', 'a@example.com\nBcc: b', 'nobody'])
    await expect(alice.profile({ email }), email).rejects.toMatchObject({ status: 400 })
})

test('hooks get the two events only where the operator asks', async () => {
  const { url: hooksUrl, hooks } = await hookReceiver()
  const server = await startServer(['--hooks-http', hooksUrl])
  const client = server.client()
  const handOver = async (name) => {
    hooks.length = 0
    await (await guestOf(server, await client.invite())).upload([noise(9)], { name, from: 'A', message: 'B' })
    const share = await client.share(name)
    await send('GET', share.url)
    await client.link(share.id)
    return share
  }
  const { id } = await handOver('first')
  await client.remove((await client.link(id)).fileId)
  await until(() => hooks.some(({ Type }) => Type === 'post-terminate'))
  expect(hooks.filter(({ Type }) => !/^(pre|post)-/.test(Type))).toEqual([])
  await server.restart(['--hooks-http', hooksUrl, '--hooks-events', 'submission-finished,share-downloaded'])
  const share = await handOver('second')
  const told = () => hooks.filter(({ Type }) => Type !== 'post-terminate')
  await until(() => told().length >= 2)
  expect(told().sort((a, b) => a.Type.localeCompare(b.Type))).toMatchObject([
    { Type: 'share-downloaded', Event: { Link: { ID: share.id }, Download: { Name: 'second', Size: 9 } } },
    { Type: 'submission-finished', Event: { Submission: { From: 'A', Message: 'B', Files: 1, Size: 9 } } },
  ])
})

test.each([
  [['--smtp-url', 'smtp://127.0.0.1'], 'go together'],
  [['--smtp-url', 'https://u:secret@127.0.0.1', '--mail-from', 'a@example.com'], 'must look like smtp://'],
  [['--hooks-events', 'share-downloaded'], 'needs --hooks-http'],
  [['--hooks-events', 'downloaded'], 'share-downloaded'],
])('serve %j is refused', async (args, words) => {
  const { code, stderr } = await cli(['serve', ...args])
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(words) })
  expect(stderr).not.toContain('secret')
})

test('a sender who comes back with another file of the same size is news, though the first was deleted', async () => {
  const { server, alice, settled } = await withMail()
  const [guest, dir] = [await guestOf(server, await alice.invite()), await makeTree({ logo: 5, a: 9 })]
  await guest.uploadFolder(dir, { from: 'Ann' })
  await alice.remove((await alice.info('tree/a')).id)
  await rename(join(dir, 'a'), join(dir, 'b'))
  await guest.uploadFolder(dir, { from: 'Ann' })
  await until(async () => (await settled()).length >= 2)
  expect(await settled()).toEqual(Array(2).fill('Files from "Ann" have arrived'))
})

test('a file that was begun before a first finish, and is whole at a second, is news', async () => {
  const { server, alice, settled } = await withMail()
  const [link, key] = [await alice.invite(), { 'longhaul-submission': 'a-key-that-is-long-enough' }]
  await send('PUT', `${link.url}/api/submission`, key, '{"files":2}')
  const late = await create(link, 9, key)
  await send('PUT', `${link.url}/files/small`, key, 'x')
  await send('POST', `${link.url}/api/submission/finish`, key)
  await patch(late, 0, noise(9), key)
  await server.ready(late, server.tokens.alice)
  await send('POST', `${link.url}/api/submission/finish`, key)
  await until(async () => (await settled()).length >= 2)
  expect(await settled()).toHaveLength(2)
})
