/** Past both of the limits of a plain ZIP: 4 GiB, and 65,535 entries. */
import { mkdirSync, writeFileSync } from 'node:fs'
import { truncate } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB } from '../../support/files'
import { dirForHoles } from '../../support/mounts'
import { needs, run } from '../../support/processes'
import { ok, startServer } from '../../support/server'

test('unzip, 7z and Python read a ZIP64 of a share', { timeout: 900_000 }, async (context) => {
  for (const tool of ['unzip', '7z', 'python3', 'curl']) needs(context, tool)
  const options = { cwd: await dirForHoles() }
  const dir = join(options.cwd, 'tree')
  mkdirSync(dir)
  writeFileSync(join(dir, 'huge'), 'start')
  await truncate(join(dir, 'huge'), 4097 * MiB + 5)
  for (let folder = 0; folder < 66; folder++) {
    mkdirSync(join(dir, `small/${folder}`), { recursive: true })
    for (let index = 0; index < 1000; index++)
      writeFileSync(join(dir, `small/${folder}/${index}`), `${folder} ${index}`)
  }
  // Published, because an upload would hash it all twice and flush every file.
  const server = await startServer(['--publish', dir])
  const url = ok(await server.cli(['share', 'tree/'])).stdout.trim()
  ok(await run('sh', ['-c', 'curl -fs "$0" | cp --sparse=always /dev/stdin tree.zip', url], options))
  ok(await run('unzip', ['-tq', 'tree.zip'], options))
  expect(ok(await run('7z', ['t', 'tree.zip'], options)).stdout).toMatch(/Everything is Ok\s+Files: 66001/)
  const check =
    'import zipfile; z = zipfile.ZipFile("tree.zip"); print(z.testzip(), len(z.namelist()), z.getinfo("tree/huge").file_size, z.read("tree/small/65/999"))'
  expect(ok(await run('python3', ['-c', check], options)).stdout).toBe(
    `None 66001 ${4097 * MiB + 5} b'65 999'\n`,
  )
})
