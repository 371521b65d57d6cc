/** Disks that fail a flush, cache attributes, ignore case, refuse names, or are full or read-only. */
import { chmod, chown, mkdir, readdir, readFile, rm, statfs, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { create, idOf, listen, offsetOf, openPatch, patch, post, send, store, TUS } from '../support/http'
import { mount, needsRoot, smallDisk } from '../support/mounts'
import { cli, needs, ROOT, run, until } from '../support/processes'
import { fails, ok, startServer } from '../support/server'
import { describeTree, makeTree } from '../support/trees'

const IN_OWN_NAMESPACE = ['unshare', '--pid', '--fork', '--mount-proc', '--kill-child']
const content = noise(4 * MiB)

async function image(context, mkfs, size, dir = '') {
  needsRoot(context)
  needs(context, mkfs[0])
  const path = join(dir || (await tempDir()), 'disk.img')
  ok(await run('truncate', ['-s', size, path]))
  ok(await run(mkfs[0], [...mkfs.slice(1), path]))
  return path
}

async function fill(dir) {
  for (let size = 64 * MiB, count = 0; size >= 512; size /= 2)
    await writeFile(join(dir, `filler${count++}`), Buffer.alloc(size)).catch(() => {})
}

test("nothing past a download's last good flush is trusted", async (context) => {
  const backing = await smallDisk('60m')
  const path = await image(context, ['mkfs.ext4', '-q', '-b', '4096', '-O', '^has_journal'], '200M', backing)
  const cwd = await mount('-o', 'loop', path)
  await writeFile(join(backing, 'filler'), Buffer.alloc(50 * MiB))
  const server = await startServer()
  const file = await sourceFile(20 * MiB)
  const { id } = await server.client().upload(file.path)
  const download = () => server.cli(['download', id, '-o', 'out', '--limit-rate', '60M'], { cwd })
  expect((await download()).code).toBe(1)
  await rm(join(backing, 'filler'))
  ok(await download())
  ok(await run('umount', [cwd]))
  expect(await sha256OfFile(join(await mount('-o', 'loop', path), 'out'))).toBe(file.sha256)
})

test.for([1, 6])(
  'a join whose flush fails with %i MiB of room is on the disk once it is ready',
  async (room, context) => {
    const backing = await smallDisk('200m')
    const path = await image(
      context,
      ['mkfs.ext4', '-q', '-b', '4096', '-O', '^has_journal'],
      '400M',
      backing,
    )
    const disk = await mount('-o', 'loop', path)
    const server = await startServer([], { dir: join(disk, 'data') })
    const large = noise(32 * MiB)
    const parts = [
      await store(server, large, {}, { 'upload-concat': 'partial' }),
      await store(server, large, {}, { 'upload-concat': 'partial' }),
    ]
    ok(await run('sync', ['-f', disk]))
    const { bavail, bsize } = await statfs(backing)
    await writeFile(join(backing, 'filler'), Buffer.alloc(bavail * bsize - room * MiB))
    const { location } = (await post(server, { 'upload-concat': `final;${parts.join(' ')}` })).headers
    await until(() => server.process.stdout.includes('could not finish'))
    await rm(join(backing, 'filler'))
    const { id } = await server.ready(location)
    await server.kill()
    ok(await run('umount', [disk]))
    expect(await sha256OfFile(join(await mount('-o', 'loop', path), 'data', id))).toBe(
      sha256(Buffer.concat([large, large])),
    )
  },
)

describe('a lock', () => {
  test('that a paused server has lost makes it stop, with nothing changed', async (context) => {
    needsRoot(context)
    const paused = await startServer(['--expire-unfinished', '3s'], { under: IN_OWN_NAMESPACE })
    const url = await create(paused, content.length)
    const live = openPatch(url, 0, content.length, content.subarray(0, MiB))
    await paused.reached(MiB)
    const { pid } = paused.process.child
    const inner = Number(await readFile(`/proc/${pid}/task/${pid}/children`, 'utf8'))
    process.kill(inner, 'SIGSTOP')
    const other = await startServer([], { dir: paused.dir })
    await patch(`${other.url}/files/${idOf(url)}`, MiB, content.subarray(MiB))
    await other.ready(url)
    live.request.write(Buffer.alloc(MiB))
    const late = patch(url, MiB, Buffer.alloc(10)).catch(() => ({ status: 503 }))
    process.kill(inner, 'SIGCONT')
    fails(await paused.process.done, 1, 'taken over')
    expect((await late).status).toBe(503)
    await other.restart()
    expect((await other.client().verify(idOf(url))).sha256).toBe(sha256(content))
  })

  test('is kept through a pause that nobody made use of', async () => {
    const server = await startServer()
    server.process.child.kill('SIGSTOP')
    await new Promise((resolve) => setTimeout(resolve, 3000))
    server.process.child.kill('SIGCONT')
    await server.ready(await store(server, content))
  })

  test('is seen through a share that caches attributes', async (context) => {
    needsRoot(context)
    needs(context, 'bindfs')
    const real = await tempDir()
    const share = () => mount('-t', 'fuse.bindfs', '-o', 'attr_timeout=30,entry_timeout=30', real)
    await startServer([], { dir: await share(), under: IN_OWN_NAMESPACE })
    fails(await cli(['serve', '--port', '0', '--dir', await share()]), 1, 'in use by another Longhaul server')
  })
})

test('on exFAT, names that differ in case are both kept, and refused ones are changed', async (context) => {
  const path = await image(context, ['mkfs.exfat'], '32M')
  needs(context, 'mount.exfat-fuse')
  const cwd = await mount('-t', 'exfat-fuse', '-o', 'loop', path)
  const server = await startServer()
  const names = ['f/Makefile', 'f/makefile', 'f/shot 10:30.txt', 'f/day?/a', 'f/BUILD', 'f/build/out']
  for (const filename of names) await store(server, Buffer.from(filename), { filename })
  for (const skipped of [false, true]) {
    const { stdout, stderr } = ok(
      await server.cli(['download', 'f/', '--force', '--json', '--quiet'], { cwd }),
    )
    const saved = stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
    expect(saved).toMatchObject(names.map(() => ({ skipped })))
    for (const { name, path } of saved) expect(await readFile(join(cwd, path), 'utf8')).toBe(name)
    expect(stderr).toContain('as "f/shot 10_30.txt"')
  }
  ok(await server.cli(['download', 'f/shot 10:30.txt'], { cwd }))
  expect((await readdir(cwd)).sort()).toEqual(['f', 'shot 10_30.txt'])
  expect((await server.cli(['download', 'f/Makefile', '-o', 'a:b/c:d'], { cwd })).code).toBe(1)
})

test('on exFAT, a mirror does not replace an excluded file through another spelling', async (context) => {
  const path = await image(context, ['mkfs.exfat'], '32M')
  needs(context, 'mount.exfat-fuse')
  const output = await makeTree(
    { a: 'a', 'notes.txt': 'mine', 'plan.txt': 'mine', 'cache/k': 'mine' },
    await mount('-t', 'exfat-fuse', '-o', 'loop', path),
  )
  const client = (await startServer()).client()
  await client.uploadFolder(
    await makeTree({ a: 'a', 'NOTES.TXT': 'theirs', 'PLAN.TXT/x': 'theirs', CACHE: 'theirs' }),
  )
  const { failures } = await client.downloadFolder('tree/', {
    output,
    delete: true,
    exclude: ['*.txt', 'cache/'],
  })
  expect(failures.map(({ error }) => error.code)).toEqual(['in_the_way', 'in_the_way', 'in_the_way'])
  for (const path of ['notes.txt', 'plan.txt', 'cache/k'])
    expect(await readFile(join(output, path), 'utf8')).toBe('mine')
})

test('on exFAT, a mirror keeps a file whose name is spelled anew, and deletes one that only looks alike', async (context) => {
  const path = await image(context, ['mkfs.exfat'], '32M')
  needs(context, 'mount.exfat-fuse')
  const output = await mount('-t', 'exfat-fuse', '-o', 'loop', path)
  const client = (await startServer()).client()
  const before = { 'ΟΔΟΣ.txt': 'a', 'Photos/IMG.jpg': 'b', résumé: 'c', ΟΔΟΙ: 'd' }
  const after = { 'οδοσ.txt': 'a', 'photos/img.jpg': 'b', resume: 'c', οδοι: 'changed' }
  for (const entries of [before, after, { ...after, 'οδοσ.txt': undefined, 'οδος.txt': 'a' }]) {
    const dir = await makeTree(JSON.parse(JSON.stringify(entries)))
    await client.uploadFolder(dir, { delete: true })
    expect((await client.downloadFolder('tree/', { output, delete: true })).failures).toEqual([])
    const unmarked = JSON.stringify(await describeTree(output)).replaceAll(' executable', '')
    expect(JSON.parse(unmarked)).toEqual(await describeTree(dir))
  }
})

test('a write-only folder takes a download', async (context) => {
  needsRoot(context)
  const server = await startServer()
  const url = await store(server, content)
  const cwd = await tempDir()
  await chown(cwd, 1, 1)
  await chmod(cwd, 0o333)
  const under = ['setpriv', '--bounding-set=-dac_override,-dac_read_search']
  ok(await server.cli(['download', url, '-o', 'out'], { cwd, under }))
  expect(await readdir(cwd)).toEqual(['out'])
  expect(await sha256OfFile(join(cwd, 'out'))).toEqual(sha256(content))
})

describe('a full disk', () => {
  test.for(['SIGTERM', 'SIGKILL'])(
    'starts after %s, serves, deletes and tells the hook',
    async (signal, context) => {
      const path = await image(context, ['mkfs.ext4', '-q', '-m', '0'], '24M')
      const disk = await mount('-o', 'loop', path)
      const hooks = []
      const receiver = await listen((request, response) =>
        response.end(void hooks.push(request.headers['hook-name'])),
      )
      const server = await startServer(['--hooks-http', receiver.url], { dir: join(disk, 'data') })
      const url = await store(server, content)
      await until(() => hooks.includes('post-finish'))
      await server.kill(signal)
      // As the first release leaves it.
      if (signal === 'SIGTERM') await rm(join(server.dir, '.longhaul/lock'), { recursive: true })
      await fill(disk)
      await expect(mkdir(join(disk, 'one more'))).rejects.toThrow('ENOSPC')
      await server.start()
      expect(sha256((await send('GET', url)).body)).toBe(sha256(content))
      ok(await server.cli(['rm', url]))
      await until(() => hooks.includes('post-terminate'))
      await server.ready(await store(server, noise(10)))
    },
  )

  test('has the room of a file back by the time it is deleted, even if that was just downloaded', async (context) => {
    needsRoot(context)
    const server = await startServer([], { dir: await smallDisk('6m') })
    for (let round = 0; round < 3; round++) {
      const url = await store(server, noise(4 * MiB, round))
      await server.ready(url)
      expect((await send('GET', url)).status).toBe(200)
      expect((await send('DELETE', url, TUS)).status).toBe(204)
    }
  })

  test.for([
    ['joins parts', ['--chunk-size', '4M']],
    ['takes pieces', []],
  ])('with little room left still %s', async ([_name, more], context) => {
    needsRoot(context)
    const server = await startServer([], { dir: await smallDisk('49m') })
    const file = await sourceFile(48 * MiB)
    const { json } = ok(await server.cli(['upload', file.path, '--connections', '4', ...more, '--json']))
    expect(json.sha256).toBe(file.sha256)
  })

  test('that stops the last step is said, and the upload ends once there is room', async (context) => {
    needsRoot(context)
    const server = await startServer([], { dir: await smallDisk('8m') })
    const url = await create(server, 20)
    await patch(url, 0, content.subarray(0, 10))
    await fill(server.dir)
    await patch(url, 10, content.subarray(10, 20))
    const { json } = await send('GET', `${server.url}/api/files/${idOf(url)}?wait=1`)
    expect(json.code).toBe('storage_full')
    expect(await offsetOf(url)).toBe(20)
    await rm(join(server.dir, 'filler0'))
    await server.ready(url)
  })

  test.for([
    ['full', 'no space left'],
    ['read-only', 'read-only'],
  ])('or one that is %s from the start is named as the cause', async ([kind, words], context) => {
    const disk = await mount('-o', 'loop', await image(context, ['mkfs.ext4', '-q', '-m', '0'], '8M'))
    if (kind === 'full') await fill(disk)
    else ok(await run('mount', ['-o', 'remount,ro', disk]))
    fails(await cli(['serve', '--port', '0', '--dir', join(disk, 'a/data')]), 1, words)
  })
})

test("free space is right where `bsize` is not its unit, as on Docker Desktop's shares", async (context) => {
  needsRoot(context)
  const env = { QUIRK: 'bsize', NODE_OPTIONS: `--require ${ROOT}test/support/quirks.cjs` }
  const server = await startServer([], { dir: await smallDisk('8m'), env })
  await create(server, 4 * MiB)
  await expect(server.client().upload((await sourceFile(5 * MiB)).path)).rejects.toThrow('is left after')
})

test('a rename that fails for a moment, as on Windows, is tried again at both ends', async () => {
  const env = { QUIRK: 'rename', NODE_OPTIONS: `--require ${ROOT}test/support/quirks.cjs` }
  const server = await startServer([], { env })
  const file = await sourceFile(MiB)
  const { stderr } = ok(await server.cli(['upload', file.path], { env }))
  ok(await server.cli(['download', file.name], { env }))
  expect(stderr).not.toContain('checkpoint')
  expect(server.process.stdout).not.toContain('EPERM')
})

test.for(['/proc/version', '/sys/kernel/mm/transparent_hugepage/enabled'])(
  'the content of %s is sent, whatever its size says',
  async (path, context) => {
    const real = await readFile(path).catch(() => undefined)
    needs(context, path, real !== undefined)
    const server = await startServer()
    expect(await server.client().upload(path)).toMatchObject({ size: real.length, sha256: sha256(real) })
  },
)
