/** Damage is never hidden: whoever finds it records it, and the next upload mends it. */
import { readFile, rename, rm, stat, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { Damage, wrongBlock } from '../../../dist/server/damage/damage.js'
import { DiskStore } from '../../../dist/storage/disk/disk-store.js'
import { useLease } from '../../../dist/storage/locks.js'
import { HOUR, serverWithClock } from '../../support/clock'
import { MISHAPS, rot } from '../../support/damage'
import { flipByte, MiB, noise, tempDir } from '../../support/files'
import { send } from '../../support/http'
import { describeOnce, testOnce } from '../../support/once'
import { until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'
import { isOnS3 } from '../../support/shared-storage'
import { describeTree, makeTree, manyFiles } from '../../support/trees'

const idOf = async (client, name) => (await client.info(name)).id
const mishaps = isOnS3 ? ['rot'] : Object.keys(MISHAPS)

describe.each([500, 2 * MiB + 5])('the newest version, of %i bytes', (size) => {
  test.each(mishaps)('with its %s, fails loudly, replaces nothing, and is mended', async (mishap) => {
    const server = await startServer()
    const client = server.client()
    const dir = await makeTree({ db: 'older', other: 'x' })
    await client.uploadFolder(dir)
    const older = await idOf(client, 'tree/db')
    await client.uploadFolder(await makeTree({ db: size }, dir))
    const [good, id, then] = [await describeTree(dir), await idOf(client, 'tree/db'), Date.now()]
    if (!isOnS3) await server.kill()
    await MISHAPS[mishap](server, id)
    if (!isOnS3) await server.start()

    expect(await server.cli(['verify', 'tree/'])).toMatchObject({ code: 3, stdout: 'damaged db\n' })
    await server.restart()
    const mirror = await server.cli(['download', 'tree/', '-o', dir, '--delete'])
    fails(mirror, 3, older)
    expect(await describeTree(dir)).toEqual(good)
    fails(await server.cli(['download', 'tree/db']), 3, older)
    expect((await send('GET', `${server.url}/files/tree/db`)).json).toMatchObject({
      code: 'upload_damaged',
      detail: expect.stringContaining(older),
    })
    expect(ok(await server.cli(['ls'])).stdout).toMatch(new RegExp(`${id} .* damaged `))
    expect(await server.metric('longhaul_damaged_files')).toBe(1)

    expect((await client.uploadFolder(dir)).totals).toMatchObject({ files: 1, skipped: 1 })
    await until(async () => (await server.metric('longhaul_damaged_files')) === 0)
    for (const asOf of [undefined, then]) {
      const output = await tempDir()
      await client.downloadFolder('tree/', { output, asOf })
      expect(await describeTree(output)).toEqual(good)
    }
    await client.verify(older)
  })

  test('is recorded as damaged by a download that meets it', async () => {
    const server = await startServer()
    const client = server.client()
    const dir = await makeTree({ db: size })
    await client.uploadFolder(dir)
    await rot(server, await idOf(client, 'tree/db'))
    expect((await server.cli(['download', 'tree/'])).code).toBe(3)
    expect(await client.info('tree/db')).toMatchObject({ state: 'failed', damaged: true })
    expect((await client.uploadFolder(dir, { delete: true })).totals.files).toBe(1)
    ok(await server.cli(['download', 'tree/']))
  })

  test('makes the ZIP of its link fail', async () => {
    const server = await startServer()
    const client = server.client()
    await client.uploadFolder(await makeTree({ a: 3 * MiB, db: size, z: 10 }))
    const { url } = await client.share('tree/')
    await rot(server, await idOf(client, 'tree/db'))
    expect(await server.cli(['download', url, '-o', 'x.zip'])).toMatchObject({ code: 3 })
    await expect(stat(join(server.home, 'x.zip'))).rejects.toThrow()
    expect((await client.info('tree/db')).damaged).toBe(true)
  })
})

testOnce.each([
  ['removed', (path) => rm(path)],
  [
    'replaced',
    async (path) => {
      await writeFile(`${path}.new`, noise(32 * MiB, 'other'))
      await rename(`${path}.new`, path)
    },
  ],
])('a file that is %s while a download holds it open does not verify', async (_, harm) => {
  const server = await startServer()
  const { id, url } = await server.client().upload([noise(32 * MiB)], { name: 'film' })
  const held = await fetch(url)
  await harm(join(server.dir, id))
  expect((await server.cli(['verify', 'film'])).code).toBe(3)
  await held.body.cancel()
})

testOnce('twins that share a rotten file are found with it, and mended too', async () => {
  const server = await startServer()
  const client = server.client()
  const dir = await makeTree({ a: '', b: '' })
  for (const name of ['a', 'b']) {
    await writeFile(join(dir, name), noise(2 * MiB))
    await client.upload(join(dir, name), { name: `tree/${name}` })
  }
  const [a, b] = [await idOf(client, 'tree/a'), await idOf(client, 'tree/b')]
  await until(async () => (await stat(join(server.dir, b))).nlink === 2)
  await rot(server, a)
  await expect(client.verify('tree/a')).rejects.toThrow('damaged')
  expect((await client.uploadFolder(dir)).totals.files).toBe(2)
  expect((await client.verifyFolder('tree/', { localFolder: dir })).verified).toBe(true)
})

testOnce('twins that are deleted while they are looked at do not hide the damage of the rest', async () => {
  const server = await startServer()
  const ids = []
  while (ids.length < 7)
    ids.push((await server.client().upload([noise(2 * MiB)], { name: `f${ids.length}` })).id)
  await server.kill('SIGTERM')
  for (const id of ids) await writeFile(join(server.dir, id), 'rot', { flag: 'r+' })
  const store = await DiskStore.open(server.dir)
  onTestFinished(() => store.close())
  expect((await store.countDamaged()).files).toBe(0)
  const reread = store.reread.bind(store)
  const deleted = new Set()
  store.reread = async (id) => {
    const seen = await reread(id)
    if (deleted.size < 4 && deleted.add(id))
      await useLease(await store.acquire(id), (lease) => lease.remove())
    return seen
  }
  const logger = { error: ({ err }) => expect(err).toBeUndefined() }
  const damage = new Damage(store, { tell() {} }, logger, { files: { add() {} } })
  await damage.record(await store.get(ids[0]), wrongBlock(0))
  expect((await store.countDamaged()).files).toBe(3)
})

test('a version that a wrong clock stamped is mended without going into the future', async () => {
  const server = await serverWithClock()
  const client = server.client()
  const dir = await makeTree({ db: 500 })
  await server.moveClock(HOUR)
  const [{ id }] = (await client.uploadFolder(dir)).files
  await server.moveClock(-HOUR)
  await client.listFolder('', { asOf: 0 }).next()
  const then = await server.moment()
  await rot(server, id)
  await client.verifyFolder('tree/')
  expect((await client.uploadFolder(dir)).totals.files).toBe(1)
  const output = await tempDir()
  await client.downloadFolder('tree/', { output, asOf: then })
  expect(await describeTree(output)).toEqual(await describeTree(dir))
})

test.each([600 * 1024, 6 * MiB])(
  'files of %i bytes are mended where their quota has no room for more',
  async (size) => {
    const server = await startServer(['--quota', String(size * 2.5)])
    const client = server.client()
    const dir = await makeTree({ db: size, log: size })
    for (const { id } of (await client.uploadFolder(dir)).files) await rot(server, id)
    expect((await client.verifyFolder('tree/')).verified).toBe(false)
    expect((await client.uploadFolder(dir)).failures).toEqual([])
    expect((await client.verifyFolder('tree/', { localFolder: dir })).verified).toBe(true)
    await expect(client.upload(join(await makeTree({ more: size }), 'more'))).rejects.toMatchObject({
      status: 507,
    })
  },
)

test('what is left of a damaged file can be asked for, but not through a link', async () => {
  const server = await startServer()
  const client = server.client()
  const content = noise(2 * MiB)
  const { id } = await client.upload([content], { name: 'db' })
  const { url } = await client.share(id)
  await rot(server, id)
  await expect(client.verify(id)).rejects.toThrow('damaged')
  const left = Buffer.from(await (await server.get(`/files/${id}?damaged`)).arrayBuffer())
  expect(left).toHaveLength(content.length)
  expect(left.subarray(0, -1).equals(content.subarray(0, -1))).toBe(true)
  expect((await send('GET', `${url}?damaged`)).status).toBe(422)
})

testOnce('what is left of a file that was cut short comes whole, and with no digest', async () => {
  const server = await startServer()
  const content = noise(3 * MiB)
  const { id } = await server.client().upload([content], { name: 'db' })
  await truncate(join(server.dir, id), 1_234_567)
  await expect(server.client().verify(id)).rejects.toThrow('damaged')
  const answer = await server.get(`/files/${id}?damaged`)
  expect(answer.headers.get('repr-digest')).toBeNull()
  expect(Buffer.from(await answer.arrayBuffer()).equals(content.subarray(0, 1_234_567))).toBe(true)
})

testOnce(
  'a file whose data and record were both taken away is sent again, or found when they are back',
  async () => {
    const server = await startServer()
    const client = server.client()
    const dir = await makeTree({ db: 500, other: 'x' })
    await client.uploadFolder(dir)
    const id = await idOf(client, 'tree/db')
    const move = (from, to) =>
      Promise.all([id, `${id}.json`].map((name) => rename(join(from, name), join(to, name))))
    const isIntact = async () => (await client.verifyFolder('tree/', { localFolder: dir })).verified
    await move(server.dir, server.home)
    expect(await isIntact()).toBe(false)
    await move(server.home, server.dir)
    await until(isIntact)
    await move(server.dir, server.home)
    expect(await isIntact()).toBe(false)
    expect((await client.uploadFolder(dir)).totals).toMatchObject({ files: 1, skipped: 1 })
  },
)

test('verify says that it leaves older versions out, and checks one on request', async () => {
  const server = await startServer()
  const client = server.client()
  const dir = await makeTree({ db: 'older' })
  const [{ id }] = (await client.uploadFolder(dir)).files
  const then = new Date().toISOString()
  await client.uploadFolder(await makeTree({ db: 'newer' }, dir))
  await rot(server, id)
  expect(ok(await server.cli(['verify', 'tree/', '--quiet'])).stderr).toContain('Left out the older versions')
  expect(await server.cli(['verify', 'tree/', '--as-of', then])).toMatchObject({
    code: 3,
    stdout: 'damaged db\n',
  })
})

test('a file that its operator has put right is whole again after verify', async () => {
  const server = await startServer()
  const client = server.client()
  const dir = await makeTree({ db: 2 * MiB })
  const [{ id }] = (await client.uploadFolder(dir)).files
  await rot(server, id)
  expect((await client.verifyFolder('tree/')).verified).toBe(false)
  await rot(server, id)
  expect((await client.verifyFolder('tree/', { localFolder: dir })).verified).toBe(true)
  expect((await client.info(id)).state).toBe('ready')
})

testOnce(
  'a torn record whose name nothing remembers stops mirrors from deleting, until it is removed',
  async () => {
    const server = await startServer()
    const dir = await makeTree({ precious: 'p', other: 'x' })
    await server.client().uploadFolder(dir)
    const id = await idOf(server.client(), 'tree/precious')
    await server.kill()
    await MISHAPS['record torn'](server, id)
    await writeFile(join(server.dir, '.longhaul/names'), '')
    await server.start()
    for (const command of [
      ['download', 'tree/', '-o', dir, '--delete'],
      ['verify', 'tree/'],
    ])
      fails(await server.cli(command), 3, 'lost the records of 1')
    expect(await readFile(join(dir, 'precious'), 'utf8')).toBe('p')
    ok(await server.cli(['rm', id]))
    ok(await server.cli(['verify', 'tree/']))
  },
)

describe('the scrub', () => {
  test('finds damage with nobody looking, in history too, and tells the list, the log and the metrics', async () => {
    const server = await startServer(['--scrub-every', '1s'])
    const client = server.client()
    const dir = await makeTree({ ...manyFiles(20), small: 'x', large: 3 * MiB, past: 'old' })
    await client.uploadFolder(dir)
    const ids = await Promise.all(['small', 'large', 'past'].map((name) => idOf(client, `tree/${name}`)))
    await client.uploadFolder(await makeTree({ past: 'new' }, dir), { delete: true })
    for (const id of ids) await rot(server, id)
    const logged = () =>
      server.process.stdout.split('\n').filter((line) => line.includes('a stored file is damaged'))
    await until(() => logged().length === 3)
    expect(
      logged()
        .map((line) => JSON.parse(line).fileId)
        .sort(),
    ).toEqual(ids.toSorted())
    expect(await server.metric('longhaul_damaged_files')).toBe(2)
    expect(ok(await server.cli(['ls', '--level'])).stdout).toContain('tree/  (2 damaged)')
    expect(ok(await server.cli(['ls', '--history'])).stderr).toMatch(
      /Damaged: 2 files.*\nDamaged in history, which no upload mends: 1 file/,
    )
    expect((await client.uploadFolder(dir)).totals.files).toBe(2)
    expect((await client.verifyFolder('tree/', { localFolder: dir })).verified).toBe(true)
  })

  describeOnce('on a directory', () => {
    test.each(Object.keys(MISHAPS))('finds a file with its %s while the server runs', async (mishap) => {
      const server = await startServer(['--scrub-every', '500ms'])
      const [{ id }] = (await server.client().uploadFolder(await makeTree({ db: 500 }))).files
      await MISHAPS[mishap](server, id)
      await until(() => server.process.stdout.includes('a stored file is damaged'))
      expect(await server.files()).toMatchObject([{ name: 'tree/db', damaged: true }])
    })

    test('goes on where a restart stopped it, and then rests for its period', async () => {
      const server = await startServer(['--scrub-every', 'off'])
      const { files } = await server.client().uploadFolder(await makeTree({ a: MiB, b: 4 * MiB, c: MiB }))
      const [a, b, c] = files.toSorted((one, other) => one.name.localeCompare(other.name))
      await server.kill('SIGTERM')
      const { sequence, creation_date } = await readFile(join(server.dir, `${a.id}.json`), 'utf8').then(
        (text) => {
          const record = JSON.parse(text)
          return { ...record, ...record.longhaul }
        },
      )
      const after = { name: a.name, sequence, createdAt: Date.parse(creation_date), id: a.id }
      const value = {
        startedAt: Date.now(),
        savedAt: Date.now(),
        files: 1,
        damaged: 0,
        after,
        within: { id: b.id, block: 3 },
      }
      await makeTree(
        { 'scrub/pass.json': JSON.stringify({ version: 1, value }) },
        join(server.dir, '.longhaul'),
      )
      for (const { id } of [a, b, c]) await flipByte(join(server.dir, id), 0)
      await server.start(['--scrub-every', '8s'])
      await until(() => server.process.stdout.includes('the scrub has read every file'))
      expect((await server.files()).map(({ damaged }) => damaged === true)).toEqual([false, false, true])
      await until(async () => (await server.metric('longhaul_damaged_files')) === 3)
      expect(Date.now() - value.startedAt).toBeGreaterThanOrEqual(8000)
    })
  })
})
