/** What a mirror removes is retired: gone for all but --as-of, until its time is up or its room is needed. */
import { chmod, readdir, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { newAgeKey } from '../../support/age'
import { DAY, serverWithClock } from '../../support/clock'
import { KiB, MiB, noise, tempDir } from '../../support/files'
import { bearer, hookReceiver, send } from '../../support/http'
import { needsRoot, smallDisk } from '../../support/mounts'
import { testOnce } from '../../support/once'
import { until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'
import { describeTree, jsonLines, makeTree, namesOn } from '../../support/trees'

const iso = (time) => new Date(time).toISOString()
const retiredOn = async (server, token) => {
  const files = []
  for await (const file of server.client({ token }).list({ asOf: 'all' }))
    if (file.retiredAt) files.push(file.name)
  return files
}

test.for(['plain', 'encrypted'])(
  'each night of a %s folder comes back as it was, for as long as --keep says',
  async (kind, context) => {
    const server = await serverWithClock()
    const key = kind === 'encrypted' && (await newAgeKey(context))
    const [up, down] = key
      ? [
          ['--encrypt-to', key.recipient],
          ['--identity', key.path],
        ]
      : [[], []]
    const dir = await makeTree({
      db: 'mon',
      film: 2 * MiB,
      'was/folder': 'x',
      'void/': '',
      link: { link: 'db' },
      run: 'r',
    })
    const changes = [
      async () => {},
      () => makeTree({ db: 'tue', film: 2 * MiB + 1, fresh: 'f' }, dir),
      async () => {
        for (const name of ['was', 'void', 'link', 'film']) await rm(join(dir, name), { recursive: true })
        await makeTree({ db: 'mon', was: 'a file' }, dir)
        if (!key) await chmod(join(dir, 'run'), 0o755)
      },
    ]
    const nights = []
    for (const change of changes) {
      await change()
      ok(await server.cli(['upload', dir, '--links', '--delete', '--keep', '30d', ...up]))
      nights.push({
        time: iso(server.now()),
        tree: await describeTree(dir),
        list: ok(await server.cli(['ls'])).stdout,
      })
      await server.moveClock(DAY)
    }
    const restore = async (time) => {
      const output = await tempDir()
      const { stderr } = ok(
        await server.cli(['download', 'tree', '--links', '--as-of', time, '-o', output, ...down]),
      )
      return { tree: await describeTree(output), stderr }
    }
    await server.restart()
    for (const { time, tree, list } of nights) {
      expect((await restore(time)).tree).toEqual(tree)
      expect(ok(await server.cli(['ls', '--as-of', time])).stdout).toBe(list)
    }
    const [monday, tuesday] = nights
    expect(
      ok(await server.cli(['download', 'tree/db', '--as-of', tuesday.time, '-o', '-', ...down])).stdout,
    ).toBe('tue')
    ok(await server.cli(['download', 'tree/film', '--as-of', monday.time, ...down]))
    expect(ok(await server.cli(['ls', '--level', 'tree/', '--as-of', monday.time])).stdout).toContain(
      'tree/was/',
    )
    expect(ok(await server.cli(['ls', 'tree/'])).stderr).toMatch(
      /History takes 4\.0 MiB, in [78] retired versions/,
    )

    // Monday's versions were retired on Tuesday, and are past their time first.
    await server.moveClock(28.5 * DAY)
    await until(async () => (await server.client().history()).size < 3 * MiB)
    expect(await restore(tuesday.time)).toMatchObject({
      tree: tuesday.tree,
      stderr: expect.not.stringContaining('whole only'),
    })
    expect((await restore(monday.time)).stderr).toContain('is whole only since')
    expect(
      (await server.cli(['download', 'tree', '--as-of', monday.time, '-o', dir, '--delete', ...down])).code,
    ).toBe(1)
    expect(await describeTree(dir)).toEqual(nights[2].tree)
    await server.moveClock(DAY)
    await until(async () => (await server.client().history()).files === 0)
    expect((await restore(iso(server.now()))).tree).toEqual(nights[2].tree)
  },
)

test('a retired file is gone from every listing, name and link, has its hook once, and can be sent again', async () => {
  const hooks = []
  const receiver = await hookReceiver(({ Type, Event }) => {
    if (Type === 'post-terminate') hooks.push(Event.Upload.ID)
  })
  const server = await startServer(['--hooks-http', receiver.url], { users: { alice: [], bob: [] } })
  const { alice, bob } = server.tokens
  const client = server.client({ token: alice })
  const dir = await makeTree({ gone: 'g', stays: 's' })
  await client.uploadFolder(dir)
  const { id } = await client.info('tree/gone')
  const [file, folder] = [await client.share(id), await client.share('tree/')]
  await client.uploadFolder(await makeTree({ stays: 's' }), { delete: true })
  await until(() => hooks.length === 1)

  const status = async (url, token) => (await send('GET', url, token ? bearer(token) : {})).status
  for (const path of [`files/${id}`, 'files/tree/gone', `api/files/${id}`])
    expect(await status(`${server.url}/${path}`, alice)).toBe(404)
  expect(await status(file.url)).toBe(404)
  expect(await status(`${folder.url}/files/${id}`)).toBe(404)
  expect(await status(`${folder.url}/zip`)).toBe(410)
  expect(await status(`${file.url}/history/all/files/${id}`)).toBe(404)
  for (const path of ['api/files', 'api/tree', 'api/folder?prefix=tree/', 'api/files?search=gone'])
    expect(await (await server.get(`/${path}`, alice)).text()).not.toContain(id)
  await expect(client.share(id)).rejects.toThrow()
  expect(await status(`${server.url}/history/all/files/${id}`, alice)).toBe(200)
  expect(await status(`${server.url}/history/all/files/${id}`, bob)).toBe(404)
  expect(await status(`${server.url}/history/all/files/${id}`)).toBe(401)
  expect(await retiredOn(server, bob)).toEqual([])

  expect((await client.uploadFolder(dir)).totals.files).toBe(1)
  expect(await (await server.get('/files/tree/gone', alice)).text()).toBe('g')
  await client.remove(id)
  expect(await retiredOn(server, alice)).toEqual([])
  const stays = (await client.info('tree/stays')).id
  await client.remove(stays)
  await until(() => hooks.includes(stays))
  expect(hooks).toEqual([id, stays])
})

test('--keep alone retires only older versions, --keep 0 keeps nothing, and rm -r takes history too', async () => {
  const server = await startServer()
  const upload = async (entries, ...more) =>
    ok(await server.cli(['upload', await makeTree(entries), ...more]))
  await upload({ a: '1', lacking: '1' })
  await upload({ a: '2', lacking: '2' })
  await upload({ a: '3' }, '--keep', '1h')
  expect(await namesOn(server)).toEqual(['tree/a', 'tree/lacking'])
  expect(await retiredOn(server)).toEqual(['tree/a', 'tree/a', 'tree/lacking'])
  expect(
    ok(await server.cli(['ls', '--history'])).stdout.match(/ retired .*\(from .* to .*, kept until /g),
  ).toHaveLength(3)
  await upload({ a: '4' }, '--delete', '--keep', '0')
  expect(await retiredOn(server)).toHaveLength(3)
  ok(await server.cli(['rm', (await server.files())[0].id]))
  expect(jsonLines(ok(await server.cli(['rm', '-r', 'tree', '--json'])))).toHaveLength(3)
  expect((await (await server.get('/api/usage')).json()).server).toEqual({ used: 0, quota: null })
})

describe('retired files give way', () => {
  async function withHistory(server, token, size = 2 * MiB) {
    const client = server.client({ token })
    for (const name of ['first', 'second', 'third', 'last']) {
      const dir = await makeTree({ [name]: name === 'last' ? 'x' : size + (token ?? '').length, stays: 's' })
      await client.uploadFolder(dir, { delete: true })
    }
    return client
  }

  test("to a quota, oldest first and with a notice; never another user's, and none for what cannot fit", async () => {
    const server = await startServer(['--user-quota', '7M'], { users: { alice: [], bob: [] } })
    const { alice, bob } = server.tokens
    await withHistory(server, bob)
    const client = await withHistory(server, alice)
    await expect(client.upload(join(await makeTree({ x: 8 * MiB }), 'x'))).rejects.toMatchObject({
      status: 507,
    })
    expect(await retiredOn(server, alice)).toHaveLength(3)
    expect(
      (await send('POST', `${server.url}/api/room`, bearer(alice), JSON.stringify({ size: 6 * MiB }))).status,
    ).toBe(204)

    const upload = await server.cli([
      'upload',
      join(await makeTree({ x: 2 * MiB }), 'x'),
      '--quiet',
      '--token',
      alice,
    ])
    expect(ok(upload).stderr).toContain('giving way')
    expect(await retiredOn(server, alice)).toEqual(['tree/second', 'tree/third'])
    expect(server.process.stdout).toContain('gave way')
    await client.upload([noise(2 * MiB, 'pipe')], { name: 'pipe' })
    expect(await retiredOn(server, alice)).toEqual(['tree/third'])
    const guest = server.client({ server: (await client.invite()).url })
    const small = Object.fromEntries(Array.from({ length: 20 }, (_, index) => [index, 100 * KiB]))
    expect((await guest.uploadFolder(await makeTree(small))).totals.files).toBe(20)
    expect(await retiredOn(server, alice)).toEqual([])
    expect(await retiredOn(server, bob)).toHaveLength(3)
  })

  testOnce('to the disk, also when something else has filled it during an upload', async (context) => {
    needsRoot(context)
    const disk = await smallDisk('20m')
    const server = await startServer([], { dir: join(disk, 'data') })
    const client = await withHistory(server, undefined, 5 * MiB)
    await client.upload(join(await makeTree({ x: 7 * MiB }), 'x'))
    expect(await retiredOn(server)).toEqual(['tree/second', 'tree/third'])
    const uploading = client.upload(join(await makeTree({ y: 2 * MiB }), 'y'), { limitRate: 2 * MiB })
    await until(async () => (await namesOn(server)).includes('y'))
    await makeTree({ filler: 3 * MiB }, disk).catch(() => {})
    expect((await uploading).verified).toBe(true)
    expect(await retiredOn(server)).not.toContain('tree/second')
    expect(await readdir(disk)).toContain('filler')
  })

  testOnce('but not to the disk if current files share their storage', async (context) => {
    needsRoot(context)
    const server = await startServer(['--quota', '25M'], { dir: join(await smallDisk('20m'), 'data') })
    const client = server.client()
    const content = join(await makeTree({ x: 8 * MiB }), 'x')
    await client.upload(content, { name: 'tree/before' })
    const { id } = await client.upload(content, { name: 'renamed' })
    await until(async () => (await stat(join(server.dir, id))).nlink === 2)
    await client.uploadFolder(await makeTree({ stays: 's' }), { delete: true })
    await expect(client.upload(join(await makeTree({ y: 14 * MiB }), 'y'))).rejects.toMatchObject({
      status: 507,
    })
    expect(await retiredOn(server)).toEqual(['tree/before'])
  })
})

test('a time whose files have expired is not called whole, and deletes nothing', async () => {
  const server = await serverWithClock(['--expire-finished', '10d'])
  const client = server.client()
  const dir = await makeTree({ early: 'e' })
  await client.uploadFolder(dir)
  await server.moveClock(6 * DAY)
  await client.upload(join(await makeTree({ late: 'l' }, dir), 'late'), { name: 'tree/late' })
  const then = iso(await server.moment())
  await server.moveClock(6 * DAY)
  await server.restart()
  await until(async () => (await namesOn(server)).length === 1)
  expect(ok(await server.cli(['download', 'tree/', '--as-of', then])).stderr).toContain('is whole only since')
  expect((await server.cli(['download', 'tree/', '--as-of', then, '-o', dir, '--delete'])).code).toBe(1)
  expect(await readdir(dir)).toEqual(['early', 'late'])
})

testOnce(
  'likely slips are pointed out: minutes for months, a time to come, and a name that is in history',
  async () => {
    const server = await startServer()
    const dir = await makeTree({ a: 'a' })
    const upload = async (keep) => ok(await server.cli(['upload', dir, '--keep', keep, '--quiet'])).stderr
    expect(await upload('1m')).toContain('means minutes')
    expect(await upload('30d')).toBe('')
    const list = async (time) => ok(await server.cli(['ls', '--as-of', time], { env: { TZ: 'UTC' } })).stderr
    expect(await list(iso(Date.now() + DAY))).toContain('has not come yet')
    expect(await list(iso(Date.now()).slice(0, 10))).toBe('')
    for (const name of ['tree/b', 'other/'])
      expect((await server.cli(['download', name])).stderr).toContain('--history')
  },
)

testOnce('a time may be a date, a date and time with or without a zone, or a duration ago', async () => {
  const server = await serverWithClock()
  await server.moveClock(Date.parse('2020-03-10T22:30:00Z') - Date.now())
  await server.client().upload([Buffer.from('x')], { name: 'x' })
  await server.moveClock(Date.now() - server.now())
  const isThere = async (time, TZ = 'UTC') =>
    ok(await server.cli(['ls', '--as-of', time], { env: { TZ } })).stdout !== ''
  for (const time of [
    '2020-03-10',
    '2020-03-10 22:31',
    '2020-03-10T23:31:00+01:00',
    '2020-03-10 17:31 -0500',
    '3d',
    '2 weeks ago',
  ])
    expect(await isThere(time), time).toBe(true)
  for (const time of ['2020-03-09', '2020-03-10 22:29', '2020-03-10T23:29+01', '5000w'])
    expect(await isThere(time), time).toBe(false)
  expect(await isThere('2020-03-10', 'Asia/Tokyo')).toBe(false)
  for (const [flag, value] of [
    ['--as-of', '2020-02-30'],
    ['--as-of', '20200310'],
    ['--as-of', 'tuesday'],
    ['--keep', '30'],
    ['--keep', '1M'],
  ])
    fails(await server.cli([flag === '--keep' ? 'upload' : 'download', 'x', flag, value]), 2, flag)
  expect((await server.cli(['download', 'x', '--as-of', '2020-01-01'])).stderr).toContain('as of 2020-01-0')
})
