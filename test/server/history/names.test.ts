/** A name means its last success. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test } from 'vitest'
import { newAgeKey } from '../../support/age'
import { HOUR, serverWithClock } from '../../support/clock'
import { MiB, noise, sha256, sourceFile } from '../../support/files'
import { create, encodeMetadata, patch, send } from '../../support/http'
import { testOnce } from '../../support/once'
import { needs } from '../../support/processes'
import { ok, startServer } from '../../support/server'
import { describeTree, makeTree, manyFiles } from '../../support/trees'

test('a clock that was ahead for one upload does not turn the versions round', async () => {
  const server = await serverWithClock()
  const client = server.client()
  const dir = await makeTree({ small: 'old', large: 2 * MiB, 'once/a/folder': 'x' })
  const ahead = await describeTree(dir)
  await server.moveClock(HOUR)
  await client.uploadFolder(dir)
  await server.moveClock(-HOUR)
  await server.restart()
  await client.listFolder('', { asOf: 0 }).next()
  const between = await server.moment()
  await rm(join(dir, 'once'), { recursive: true })
  await makeTree({ small: 'new', large: 2 * MiB + 1, once: 'a file' }, dir)
  await client.uploadFolder(dir)

  const restored = async (output, asOf) => {
    await client.downloadFolder('tree/', { output: join(server.home, output), asOf })
    return describeTree(join(server.home, output))
  }
  expect(await restored('now')).toEqual(await describeTree(dir))
  expect(await restored('then', between)).toEqual(ahead)
  expect((await client.uploadFolder(dir)).totals.files).toBe(0)
  expect(await (await server.get('/files/tree/small')).text()).toBe('new')
  expect((await client.info('tree/small')).sha256).toBe(sha256('new'))
  const { files } = await (await server.get('/api/folder?prefix=tree/')).json()
  expect(files.find(({ name }) => name === 'tree/small').sha256).toBe(sha256('new'))
  await client.downloadFolder((await client.share('tree/')).url, { output: join(server.home, 'shared') })
  expect(await describeTree(join(server.home, 'shared'))).toEqual(await describeTree(dir))
})

testOnce('a clock that is behind for a while, and stamps nothing, leaves the past as it was', async () => {
  const server = await serverWithClock(['--expire-unfinished', '1s'])
  const client = server.client()
  await client.upload([Buffer.from('old')], { name: 'x' })
  const between = await server.moment()
  await client.upload([Buffer.from('new')], { name: 'x' })
  await server.moveClock(-HOUR)
  // A sweep looks at the clock when the server starts, as one may before its machine has the time.
  await server.restart()
  await sleep(1500)
  await server.moveClock(HOUR)
  expect(await (await server.get(`/history/${between}/files/x`)).text()).toBe('old')
})

test('versions are in the order in which they were finished, not begun', async () => {
  const server = await startServer()
  const slow = await create(server, 4, { 'upload-metadata': encodeMetadata({ filename: 'x' }) })
  await patch(slow, 0, 'sl')
  await send('PUT', `${server.url}/files/x`, {}, 'fast')
  await patch(slow, 2, 'ow')
  for (const _start of [1, 2]) {
    expect(await (await server.get('/files/x')).text()).toBe('slow')
    await server.restart()
  }
})

testOnce('a run that finds its upload whole, but overtaken since, sends it again', async () => {
  const server = await startServer()
  const client = server.client()
  const file = await sourceFile(MiB)
  const stop = new AbortController()
  const onProgress = ({ position }) => position > 0 && stop.abort()
  await expect(
    client.upload(file.path, { signal: stop.signal, limitRate: MiB / 2, onProgress }),
  ).rejects.toThrow()
  const [{ id }] = await server.files()
  const url = `${server.url}/files/${id}`
  const offset = Number((await send('HEAD', url, { 'tus-resumable': '1.0.0' })).headers['upload-offset'])
  await patch(url, offset, file.content.subarray(offset))
  await client.upload([Buffer.from('other')], { name: file.name })
  await client.upload(file.path)
  expect((await client.info(file.name)).sha256).toBe(file.sha256)
})

testOnce('a deletion that a kill cuts short leaves no record without its file', async () => {
  const server = await startServer()
  const client = server.client({ retryFor: 0 })
  const dir = await makeTree(manyFiles(600))
  await client.uploadFolder(dir)
  const removing = client.removeFolder('tree').catch(() => {})
  while ((await readdir(server.dir)).length > 1100);
  await server.kill()
  await removing
  await server.start()
  const left = await server.files()
  expect(left.length).toBeGreaterThan(0)
  expect(left.filter(({ state }) => state !== 'ready')).toEqual([])
  expect((await readdir(server.dir)).length).toBe(2 * left.length + 1)
  ok(await server.cli(['upload', dir]))
  ok(await server.cli(['download', 'tree/']))
  expect(await describeTree(join(server.home, 'tree'))).toEqual(await describeTree(dir))
})

/** Writes to a file through a memory map. Only the first write to a page moves the file's times, so that is done at once. */
async function mapped(context, path) {
  needs(context, 'python3')
  const script = `
import mmap, sys
file = open(sys.argv[1], 'r+b')
view = mmap.mmap(file.fileno(), 0)
view[0] = view[0]
print(flush=True)
for line in sys.stdin:
    view[0] ^= 1
    print(flush=True)`
  const child = spawn('python3', ['-c', script, path])
  onTestFinished(() => void child.kill())
  await once(child.stdout, 'data')
  // Past the grain of the file system's clock, so that its digest is remembered.
  await sleep(50)
  return async () => {
    child.stdin.write('\n')
    await once(child.stdout, 'data')
  }
}

/** In memory, where no write-back makes the next write move the times after all. */
async function treeInMemory(entries) {
  const dir = `/dev/shm/longhaul-test-${process.pid}-${Math.random()}`
  onTestFinished(() => rm(dir, { recursive: true, force: true }))
  return makeTree(entries, join(dir, 'tree'))
}

testOnce.for([
  ['small', 500, false],
  ['large', 2 * MiB, false],
  ['small and encrypted', 500, true],
  ['large and encrypted', 2 * MiB, true],
])(
  'a %s file that changes with no sign is sent after verify, or with --checksum',
  async ([, size, hasKey], context) => {
    const server = await startServer()
    const client = server.client()
    const key = hasKey && (await newAgeKey(context))
    const [up, down] = key ? [{ encryptTo: [key.recipient] }, { identities: [key.identity] }] : [{}, {}]
    const dir = await treeInMemory({ db: size })
    const change = await mapped(context, join(dir, 'db'))
    const sent = async (options) => (await client.uploadFolder(dir, { ...up, ...options })).totals.files
    const verify = async () => (await client.verifyFolder('tree/', { localFolder: dir, ...down })).differences
    await sent()
    await change()
    expect(await sent()).toBe(0)
    expect(await verify()).toEqual([{ kind: 'different', path: 'db' }])
    expect(await sent()).toBe(1)
    expect(await sent()).toBe(0)
    await change()
    expect(await sent({ checksum: true })).toBe(1)
    expect(await sent({ checksum: true })).toBe(0)
    expect(await verify()).toEqual([])
    await change()
    await expect(client.verify('tree/db', { localFile: join(dir, 'db'), ...down })).rejects.toThrow('differs')
    expect(await sent()).toBe(1)
  },
)

testOnce(
  '--checksum notices such a change during the upload, and no mix is ever finished',
  async (context) => {
    const server = await startServer()
    const path = join(await treeInMemory({ db: 6 * MiB }), 'db')
    const change = await mapped(context, path)
    const upload = server.startCli(['upload', path, '--checksum', '--limit-rate', '4M'])
    await server.reached(MiB)
    await change()
    ok(await upload.done)
    expect(await server.files()).toMatchObject([{ state: 'ready', sha256: sha256(await readFile(path)) }])
  },
)

testOnce(
  'verify compares an encrypted folder with its key, and points to that without one',
  async (context) => {
    const [server, key, other] = [await startServer(), await newAgeKey(context), await newAgeKey(context)]
    const dir = await makeTree({
      same: 'same',
      small: 'one',
      large: 2 * MiB,
      gone: 'x',
      'void/': '',
      link: { link: 'same' },
    })
    ok(await server.cli(['upload', dir, '--links', '--encrypt-to', key.recipient]))
    const verify = (...more) => server.cli(['verify', 'tree/', dir, '--links', ...more])
    expect(ok(await verify('--identity', key.path)).stdout).toContain('is identical: 4 files')
    expect(await verify()).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringContaining('--identity'),
    })
    expect((await verify('--identity', other.path)).code).not.toBe(0)
    expect((await server.cli(['verify', 'tree/', '--identity', other.path])).code).toBe(2)
    ok(await server.cli(['verify', 'tree/large', join(dir, 'large'), '--identity', key.path]))

    await rm(join(dir, 'gone'))
    await makeTree({ small: 'two', extra: 'x' }, dir)
    await writeFile(join(dir, 'large'), noise(2 * MiB, 'changed'))
    const { code, stdout } = await verify('--identity', key.path)
    expect(code).toBe(3)
    expect(stdout.trim().split('\n').sort()).toEqual([
      'different large',
      'different small',
      'extra extra',
      'missing gone',
    ])
  },
)

testOnce.for([{ 'keys.age/inner': 'x' }, { 'keys.age/': '' }, { 'keys.age': { link: 'a' } }])(
  'an encrypted folder with a file "keys" beside %j is refused before anything is sent',
  async (clash, context) => {
    const [server, key] = [await startServer(), await newAgeKey(context)]
    const dir = await makeTree({ a: 'a', keys: 'k', ...clash })
    const { code, stderr } = await server.cli(['upload', dir, '--links', '--encrypt-to', key.recipient])
    expect(code).toBe(1)
    expect(stderr).toContain('Rename or exclude')
    expect(await server.files()).toEqual([])
  },
)
