/** What a share promises, what its holder learns, and what its maker is told of its use. */

import { once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { DAY, HOUR, serverWithClock } from '../../support/clock'
import { KiB, MiB, noise, sha256, tempDir } from '../../support/files'
import { send } from '../../support/http'
import { httpProxy } from '../../support/http-proxy'
import { filesIn, unzipped, zipAt } from '../../support/links'
import { until } from '../../support/processes'
import { ok, sharedServer } from '../../support/server'
import { makeTree, manyFiles, storedUnder } from '../../support/trees'

const server = sharedServer()

async function shared(name, what) {
  const client = server.client()
  if (typeof what === 'number') await client.upload([noise(what)], { name })
  else await client.uploadFolder(await makeTree(what), { name })
  const link = await client.share(name)
  return { client, link, use: () => client.link(link.id) }
}

const select = async (link, paths) =>
  (await send('POST', `${link.url}/api/selections`, {}, JSON.stringify({ paths }))).json

test('one byte, the last byte or a cancelled request is no download; ranges that add up are one', async () => {
  const { link, use } = await shared('large.bin', 40 * MiB)
  for (const range of ['0-0', '-1'])
    await send('GET', link.url, { range: `bytes=${range}`, 'user-agent': 'resumer' })
  await (await fetch(link.url)).body.cancel()
  await send('HEAD', link.url)
  const begun = await use()
  expect(begun.downloadedAt).toBeUndefined()
  expect(begun.downloads.map(({ completedAt }) => completedAt)).toEqual([undefined, undefined])
  expect(ok(await server.cli(['link', 'ls'])).stdout).toMatch(/download begun .*, not completed/)
  await send('GET', link.url, { range: 'bytes=1-', 'user-agent': 'resumer' })
  const { downloads, downloadedAt } = await until(async () => (await use()).downloadedAt && use())
  expect(downloads.filter(({ userAgent }) => userAgent === 'resumer')).toMatchObject([
    { bytes: 40 * MiB, completedAt: downloadedAt },
  ])
  const { stdout } = ok(await server.cli(['link', 'show', link.id]))
  expect(stdout).toMatch(/127.0.0.1 +the file, completed: 40.0 MiB +resumer/)
  expect(stdout).toMatch(/the file, not completed/)
})

test('a short answer that its receiver throws away is no download', async () => {
  const { link, use } = await shared('short.bin', 200 * KiB)
  const socket = connect(server.port, '127.0.0.1')
  socket.write(`GET ${new URL(link.url).pathname} HTTP/1.1\r\nhost: 127.0.0.1\r\n\r\n`)
  await once(socket, 'readable')
  await once(socket.resetAndDestroy(), 'close')
  await send('GET', `${server.url}/healthz`)
  expect(await use()).toMatchObject({ downloads: [{ kind: 'file' }] })
  expect((await use()).downloadedAt).toBeUndefined()
})

test('a folder counts as downloaded by its ZIP or by the command, and not by a part', async () => {
  const { link, use } = await shared('whole/', { a: 5, 'sub/b': 3 * MiB, 'sub/empty': 0 })
  await zipAt(`${link.url}/${(await select(link, ['whole/sub/'])).zip}`)
  expect(await use()).toMatchObject({ downloads: [{ kind: 'selection', completedAt: expect.any(String) }] })
  expect((await use()).downloadedAt).toBeUndefined()
  ok(await server.cli(['download', link.url, '-o', join(await tempDir(), 'out')]))
  await zipAt(link.url)
  const { downloads } = await use()
  expect(downloads.map(({ kind, completedAt, verified }) => [kind, Boolean(completedAt), verified])).toEqual([
    ['zip', true, undefined],
    ['files', true, true],
    ['selection', true, undefined],
  ])
})

test('a selection across pages has exactly its files, and resumes by its own validator alone', async () => {
  const { link } = await shared('many/', manyFiles(2100, 20))
  const all = await zipAt(link.url)
  const paths = ['many/d0/f7', 'many/d3/', 'many/d6/']
  const { zip, files } = await select(link, paths)
  const whole = await send('GET', `${link.url}/${zip}`)
  const wanted = Object.entries(all).filter(([path]) => path === paths[0] || /^many\/d[36]\//.test(path))
  expect(files).toBe(601)
  expect(await unzipped(whole.body)).toEqual(Object.fromEntries(wanted))
  const rest = (validator) =>
    send('GET', `${link.url}/${zip}`, { range: 'bytes=999-', 'if-range': validator })
  expect(sha256((await rest(whole.headers.etag)).body)).toBe(sha256(whole.body.subarray(999)))
  for (const other of [(await send('HEAD', link.url)).headers.etag, whole.headers['last-modified']])
    expect((await rest(other)).status).toBe(200)
  for (const entries of ['0.0', '0.zzzz', '1', '0.1.0.1x!'])
    expect((await send('GET', `${link.url}/zip?entries=${entries}`)).status, entries).toBe(400)
})

test('when a file of a share is deleted, the rest has a ZIP at an address of its own', async () => {
  const { client, link } = await shared('thinned/', { a: 5, b: 6, c: 7 })
  await client.remove((await client.info('thinned/b')).id)
  const rest = await select(link, [])
  expect(rest).toMatchObject({ files: 2, size: 12, missing: 1, missingPaths: ['thinned/b'] })
  expect(Object.keys(await zipAt(`${link.url}/${rest.zip}`))).toEqual(['thinned/a', 'thinned/c'])
  expect((await send('GET', `${link.url}/zip`)).status).toBe(410)
  expect((await send('GET', `${link.url}/api/folder?prefix=thinned/`)).json.files).toHaveLength(2)
})

test('the holder of a link learns nothing of the folders above what was shared', async () => {
  const { client, link } = await shared('clients/acme-takeover/out/', { 'deal.pdf': 2 * MiB })
  const [{ id }] = await storedUnder(server, 'clients/')
  const file = await client.share('clients/acme-takeover/out/deal.pdf')
  const invitation = await client.invite({ into: 'clients/acme-takeover/in' })
  const answers = [
    await send('PUT', `${invitation.url}/files/x`, {}, 'x'),
    await send('GET', `${invitation.url}/api/session`),
  ]
  for (const { url } of [link, file])
    for (const path of [
      '',
      '/api/session',
      '/api/tree',
      '/api/folder?prefix=out/',
      `/api/files/${id}`,
      `/files/${id}`,
    ])
      answers.push(await send('GET', url + path))
  for (const { headers, text } of answers) expect(JSON.stringify(headers) + text).not.toContain('acme')
  const output = join(await tempDir(), 'out')
  ok(await server.cli(['download', link.url, '-o', output]))
  expect(Object.keys(await filesIn(output))).toEqual(['deal.pdf'])
})

test('sharing a folder warns while its job is running, even between two files', async () => {
  const gateway = await httpProxy(server.port, {
    inject: ({ url }) => (url === '/files' ? [503] : undefined),
  })
  const job = server
    .client({ server: gateway.url })
    .uploadFolder(await makeTree({ a: 10, b: 4 * MiB }), { name: 'running' })
  await until(async () => (await storedUnder(server, 'running/')).length === 1)
  const share = () => server.client().share('running/')
  expect(await until(async () => (await share()).warnings)).toEqual([
    expect.stringContaining('"running/" is still being uploaded'),
  ])
  gateway.rules.inject = undefined
  await job
  const { folder, warnings } = await share()
  expect({ files: folder.files, warnings }).toEqual({ files: 2, warnings: undefined })
})

test('an expired share keeps its record for 30 days, and can be extended', async () => {
  const own = await serverWithClock()
  const client = own.client()
  await client.upload([noise(9)], { name: 'f' })
  const link = await client.share('f', { expiresIn: HOUR })
  await send('GET', link.url)
  await client.link(link.id)
  await own.moveClock(29 * DAY)
  await own.restart()
  expect((await send('GET', link.url)).status).toBe(410)
  expect(await client.links()).toEqual([])
  expect(await client.links({ expired: true })).toMatchObject([
    { id: link.id, downloadedAt: expect.any(String) },
  ])
  await client.extendLink(link.id, { expiresIn: HOUR })
  expect((await send('GET', link.url)).status).toBe(200)
  await own.moveClock(31 * DAY)
  await expect(client.extendLink(link.id)).rejects.toMatchObject({ status: 404 })
})

test('files that are sent again are renewed, and a link promises no longer than they last', async () => {
  const own = await serverWithClock(['--expire-finished', '10d'])
  const [client, tree] = [own.client(), await makeTree({ small: 5, large: 2 * MiB })]
  await client.uploadFolder(tree)
  await own.moveClock(9 * DAY)
  const daysOf = ({ expiresAt }) => Math.round((Date.parse(expiresAt) - own.now()) / DAY)
  for (const name of ['tree/', 'tree/large']) {
    const short = await client.share(name)
    expect(daysOf(short)).toBe(1)
    expect(short.warnings).toEqual([expect.stringContaining('ends early')])
    expect(daysOf(await client.extendLink(short.id))).toBe(1)
  }
  expect((await client.uploadFolder(tree)).totals.skipped).toBe(2)
  const link = await client.share('tree/')
  expect(daysOf(link)).toBe(7)
  expect(link.warnings).toEqual(undefined)
  await own.moveClock(6 * DAY)
  await own.restart()
  expect((await own.files()).map(daysOf)).toEqual([4, 4])
  expect(Object.keys(await zipAt(link.url))).toHaveLength(2)
})
