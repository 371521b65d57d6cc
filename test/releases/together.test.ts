/** A release's command and library work against today's server, and today's against its server. */
import { mkdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { describe, expect, onTestFinished, test } from 'vitest'
import { rot } from '../support/damage'
import { KiB, MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { send } from '../support/http'
import { testOnce } from '../support/once'
import { TODAY, useRelease } from '../support/release'
import { fails, ok, startServer } from '../support/server'
import { isOnS3 } from '../support/shared-storage'
import { tcpProxy } from '../support/tcp-proxy'
import { makeTree } from '../support/trees'
import { RELEASES } from './releases'

const TREE = { empty: 0, 'a é.txt': 10, 'sub/medium': 200 * KiB, 'sub/deep/large': 3 * MiB + 1 }

describe.each(RELEASES)('with %s', (commit) => {
  const release = useRelease(commit)

  test('it neither makes nor serves a link without its password', async () => {
    const server = await startServer()
    const client = server.client()
    await client.upload([Buffer.from('x')], { name: 'x' })
    await client.share('x', { password: 'secret' })
    await server.kill()
    const older = await startServer([], { bin: release.bin })
    await older.client().upload([Buffer.from('x')], { name: 'x' })
    const sharing = older.client().share('x', { password: 'secret' })
    if (commit === 'bb792f4') {
      await expect(sharing).rejects.toThrow('too old')
      expect(await older.client().links()).toEqual([])
    } else expect((await send('GET', (await sharing).url)).status).toBe(401)
    // A store that today's code has written to is refused altogether.
    server.bin = release.bin
    await expect(server.start()).rejects.toThrow('written by a newer Longhaul')
  })

  testOnce(
    'it lets in nobody who has expired or been disabled, and its server is logged in to by token',
    async () => {
      const server = await startServer([], {
        users: { kept: [], expiring: ['--expires', '1h'], disabled: [] },
      })
      ok(await server.admin(['token', 'disable', 'disabled']))
      server.bin = release.bin
      await server.restart()
      for (const [user, token] of Object.entries(server.tokens))
        expect((await server.get('/api/session', token)).status, user).toBe(user === 'kept' ? 200 : 401)
      const late = ok(await server.admin(['token', 'create', 'disabled'])).stdout.trim()
      const env = { LONGHAUL_CONFIG_DIR: server.home }
      ok(await server.cli(['login', server.url], { env, input: server.tokens.kept }))
      for (const command of [
        ['login', server.url, '--browser'],
        ['token', 'ls', '--server', server.url],
      ])
        expect((await server.cli(command, { env })).stderr).toContain('too old')
      server.bin = undefined
      await server.restart()
      expect((await server.get('/api/session', late)).status).toBe(401)
    },
  )

  test('its client takes no older version for a damaged one, and mends that', async () => {
    const server = await startServer()
    const dir = await makeTree({ db: 'older' })
    const old = (...command) => server.cli(command, { bin: release.bin })
    ok(await old('upload', dir))
    ok(await old('upload', await makeTree({ db: 'newer' }, dir)))
    await rot(server, (await server.client().info('tree/db')).id)
    expect((await server.cli(['verify', 'tree/'])).code).toBe(3)
    expect((await old('download', 'tree/db')).code).toBe(3)
    // The first release has no mirrors, and lists folders by another route.
    if (commit === RELEASES[0]) return
    expect((await old('download', 'tree/', '-o', dir, '--delete')).code).toBe(3)
    ok(await old('upload', dir))
    expect(ok(await old('download', 'tree/db', '-o', '-')).stdout).toBe('newer')
  })

  testOnce('its server is mirrored to with a warning, and asked for no history', async () => {
    const server = await startServer([], { bin: release.bin })
    ok(await server.cli(['upload', await makeTree({ a: 'a', gone: 'g' })]))
    const dir = await makeTree({ a: 'a' })
    for (const command of [
      ['upload', dir, '--delete', '--keep', '1d'],
      ['ls', '--as-of', '1s'],
      ['download', 'tree', '--as-of', '1s'],
    ])
      fails(await server.cli(command), 1, 'too old to keep history')
    expect(await server.files()).toHaveLength(2)
    expect(ok(await server.cli(['upload', dir, '--delete', '--quiet'])).stderr).toContain('went for good')
    ok(await server.cli(['rm', '-r', 'tree']))
    expect(await server.files()).toEqual([])
  })

  describe.each([
    ['as the client', release, TODAY],
    // A release's own stores are not under test, so one will do.
    ...(isOnS3 ? [] : [['as the server', TODAY, release]]),
  ])('%s', (_role, near, far) => {
    test('every command works', async () => {
      const server = await startServer([], { bin: far.bin, users: { alice: [] } })
      const options = { bin: near.bin, env: { LONGHAUL_TOKEN: server.tokens.alice } }
      const run = async (...args) => ok(await server.cli([...args, '--json'], options))
      for (const connections of [1, 3]) {
        // Another name and content each time, or the second upload would go as a delta.
        const file = await sourceFile(6 * MiB + 1, { seed: connections, name: `over${connections}.bin` })
        const { json } = await run('upload', file.path, '--connections', connections)
        expect(json).toMatchObject({ verified: true, sha256: file.sha256, bytesTransferred: file.size })
        await run('download', json.url, '-o', `copy${connections}`, '--connections', connections)
        await run('verify', file.name, `copy${connections}`)
      }
      const file = await sourceFile(6 * MiB + 1)
      ok(await server.cli(['upload', '-', '--name', 'piped'], { ...options, input: file.content }))
      expect(sha256(ok(await server.cli(['download', 'piped', '-o', '-'], options)).bytes)).toBe(file.sha256)

      const dir = join(await tempDir(), 'tree')
      for (const [name, size] of Object.entries(TREE)) await sourceFile(size, { dir, name, seed: name })
      await mkdir(join(dir, 'nothing'))
      await run('upload', dir)
      expect((await run('upload', dir)).stderr).toContain('Uploaded 0 files')
      await run('download', 'tree/', '-o', 'restored')
      for (const [name, size] of Object.entries(TREE))
        expect((await readFile(join(server.home, 'restored', name))).equals(noise(size, name))).toBe(true)

      const [share, invitation] = [(await run('share', 'piped')).json, (await run('invite')).json]
      const outsider = { bin: near.bin, cwd: await tempDir() }
      ok(await server.cli(['download', share.url], outsider))
      expect(await sha256OfFile(join(outsider.cwd, 'piped'))).toBe(file.sha256)
      ok(await server.cli(['upload', file.path, '--name', 'invited', '--server', invitation.url], outsider))
      await run('link', 'revoke', share.url)
      expect((await run('link', 'ls')).json).toMatchObject({ id: invitation.id })
      await run('rm', (await run('info', 'invited')).json.id)
      expect((await run('ls', 'invited')).stdout).toBe('')
    })

    test('the library moves files over a link that drops and flips, and its errors keep their codes', async () => {
      const server = await startServer(['--max-size', '20M'], { bin: far.bin })
      const rule = () => ({ cutEvery: 3.5 * MiB, flipAt: [5.2 * MiB] })
      const proxy = await tcpProxy(server.port, { up: rule(), down: rule() })
      const { Client } = await near.load('client/index.js')
      const client = new Client({ server: proxy.url, stateDir: await tempDir() })
      onTestFinished(() => client.close())
      const file = await sourceFile(12 * MiB)
      const { id } = await client.upload(file.path, { metadata: { sha256: file.sha256 } })
      expect(await sha256OfFile((await client.download(id, { output: await tempDir() })).path)).toBe(
        file.sha256,
      )
      expect(sha256(await buffer(client.createReadStream(file.name)))).toBe(file.sha256)
      expect(proxy.counts.cuts > 6).toBe(true)
      expect(proxy.counts.flips).toBe(2)
      await expect(client.info('absent')).rejects.toMatchObject({ name: 'ServerError', code: 'not_found' })
      await expect(client.upload((await sourceFile(21 * MiB)).path)).rejects.toMatchObject({
        code: 'too_large',
      })
      await expect(client.upload(file.path, { metadata: { sha256: sha256('') } })).rejects.toMatchObject({
        name: 'IntegrityError',
      })
    })
  })
})
