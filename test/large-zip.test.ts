/** Past both of the limits of a plain ZIP: 4 GiB, and 65,535 entries. */
import { truncate } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB } from './support/files'
import { send } from './support/http'
import { needs, run } from './support/processes'
import { ok, startServer } from './support/server'
import { BATCH, batchOf, makeTree } from './support/trees'

test('unzip, 7z and Python read a ZIP64 of a share', { timeout: 900_000 }, async (context) => {
  for (const tool of ['unzip', '7z', 'python3', 'curl']) needs(context, tool)
  const server = await startServer()
  const dir = await makeTree({ huge: 'start' })
  await truncate(join(dir, 'huge'), 4097 * MiB + 5)
  ok(await server.cli(['upload', dir]))
  for (let batch = 0; batch < 66; batch++) {
    const files = Array.from({ length: 1000 }, (_, index) => [
      `tree/small/${batch}/${index}`,
      `${batch} ${index}`,
    ])
    expect((await send('POST', `${server.url}/api/batches`, BATCH, batchOf(files))).status).toBe(200)
  }
  const options = { cwd: server.home }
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
