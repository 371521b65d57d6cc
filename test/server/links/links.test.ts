import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, noise, sha256OfFile, sourceFile } from '../../support/files'
import { bearer, send, store } from '../../support/http'
import { until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'

async function alicesServer() {
  const server = await startServer([], { users: { alice: [] } })
  return {
    server,
    alice: async (...args) => ok(await server.cli([...args, '--token', server.tokens.alice])).stdout.trim(),
  }
}

test('a share link gives its file, in ranges and to our client, across a restart and until it is revoked', async () => {
  const { server, alice } = await alicesServer()
  const file = await sourceFile(3 * MiB)
  await alice('upload', file.path)
  const link = await alice('share', file.name)
  await server.restart()
  expect(await send('GET', link, { range: 'bytes=5-9' })).toMatchObject({
    status: 206,
    body: file.content.subarray(5, 10),
  })
  expect(ok(await server.cli(['download', link, '--json'])).json.verified).toBe(true)
  expect(await sha256OfFile(join(server.home, file.name))).toBe(file.sha256)
  expect(await alice('link', 'ls')).toContain(link)
  await alice('link', 'revoke', link)
  fails(await server.cli(['download', link, '-o', 'again']), 1, 'revoked')
})

test("a link ends with its time, and with its maker's access", async () => {
  const { server, alice } = await alicesServer()
  const url = await store(server, noise(9), {}, bearer(server.tokens.alice))
  const [brief, lasting] = [await alice('share', url, '--expires', '1s'), await alice('share', url)]
  await until(async () => (await send('GET', brief)).status === 410)
  expect((await send('GET', lasting)).status).toBe(200)
  await server.admin(['token', 'revoke', 'alice'])
  expect((await send('GET', lasting)).status).toBe(410)
})

test('an invitation takes files up to its size, for its maker, and gives nothing back', async () => {
  const { server, alice } = await alicesServer()
  const link = await alice('invite', '--max-size', '5M')
  const file = await sourceFile(3 * MiB)
  const { json } = ok(
    await server.cli(['upload', file.path, '--server', link, '--connections', '2', '--json']),
  )
  expect(json).toMatchObject({ verified: true, sha256: file.sha256 })
  expect(await server.files(server.tokens.alice)).toMatchObject([{ id: json.id, owner: 'alice' }])
  const other = await sourceFile(3 * MiB, { seed: 2 })
  fails(await server.cli(['upload', other.path, '--server', link]), 1, 'invitation is too small')
  const second = (await alice('invite')).replace(/$/, `/api/files/${json.id}`)
  const statuses = [await send('GET', json.url), await send('DELETE', json.url), await send('GET', second)]
  expect(statuses.map(({ status }) => status)).toEqual([403, 403, 404])
})
