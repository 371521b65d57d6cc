import { mkdir, rm, statfs, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { flipByte, MiB, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { mount, needsRoot, smallDisk } from '../support/mounts'
import { needs, run, until } from '../support/processes'
import { ok, startServer } from '../support/server'

const arrival = (folder, { name }) =>
  until(() => sha256OfFile(join(folder, '_unowned', name)).catch(() => false))

test('on XFS a delivered file takes no room, until it is edited', async (context) => {
  needsRoot(context)
  needs(context, 'mkfs.xfs')
  const image = join(await tempDir(), 'image')
  ok(await run('truncate', ['-s', '320M', image]))
  ok(await run('mkfs.xfs', ['-q', '-m', 'reflink=1', image]))
  // Left to itself, XFS sets aside as much again beyond a file that grows slowly, for some minutes.
  const disk = await mount('-o', 'loop,allocsize=64k', image)
  const server = await startServer(['--deliver-to', join(disk, 'in')], { dir: join(disk, 'data') })
  const free = () => statfs(disk).then(({ bfree, bsize }) => bfree * bsize)
  const [file, before] = [await sourceFile(32 * MiB), await free()]
  const { id } = await server.client().upload(file.path, { limitRate: 16 * MiB })
  expect(await arrival(join(disk, 'in'), file)).toBe(file.sha256)
  expect(before - (await free())).toBeLessThan(48 * MiB)
  await flipByte(join(disk, 'in/_unowned', file.name), MiB)
  await server.client().verify(id)
})

test('while the folder is full the file is kept, expired or not, and it is delivered after a restart', async (context) => {
  needsRoot(context)
  const folder = await smallDisk('4m')
  await mkdir(join(folder, '_unowned'))
  await writeFile(join(folder, 'ballast'), Buffer.alloc(3 * MiB, 1))
  const server = await startServer(['--deliver-to', folder, '--expire-finished', '0.2s'])
  const file = await sourceFile(2 * MiB)
  await server.client().upload(file.path)
  await until(() => server.process.stdout.match(/could not deliver/g)?.length >= 3)
  await server.kill()
  await rm(join(folder, 'ballast'))
  await server.start()
  expect(await arrival(folder, file)).toBe(file.sha256)
  await until(async () => (await server.files()).length === 0)
})
