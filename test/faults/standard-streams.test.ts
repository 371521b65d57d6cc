/** `-` where the shell has put a file or a device, and no pipe. */
import { readFile, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { KiB, MiB, noise, sha256, sha256OfFile } from '../support/files'
import { store } from '../support/http'
import { needsRoot } from '../support/mounts'
import { run } from '../support/processes'
import { ok, startServer } from '../support/server'

const content = noise(2 * MiB)

async function serving() {
  const server = await startServer()
  await store(server, content, { filename: 'a' })
  /** In `script`, `"$@"` is the command. */
  const shell = (script, ...args) => server.cli(args, { under: ['bash', '-c', script, '-'] })
  return { server, shell, copy: join(server.home, 'copy') }
}

test('a file is written and read from where it stands, and a device that cannot flush is no fault', async () => {
  const { shell, copy } = await serving()
  await writeFile(copy, 'first')
  ok(await shell('"$@" >> copy', 'download', 'a', '-o', '-'))
  expect((await readFile(copy)).equals(Buffer.concat([Buffer.from('first'), content]))).toBe(true)
  const { json } = ok(
    await shell('{ head -c 5; "$@"; } < copy | cut -c 6-', 'upload', '-', '--name', 'b', '--json'),
  )
  expect(json.sha256).toBe(sha256(content))
  ok(await shell('"$@" > /dev/null', 'download', 'a', '-o', '-'))
})

test('a file that takes only a part of the last write is a failure', async () => {
  const { shell } = await serving()
  const limit = content.length / KiB - 1
  const { code, stderr } = await shell(
    `trap '' XFSZ; ulimit -f ${limit}; "$@" > copy`,
    'download',
    'a',
    '-o',
    '-',
  )
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('standard output') })
  expect(stderr).not.toContain('verified')
})

test('a folder as standard input is refused, and not sent as an empty file', async () => {
  const { server, shell } = await serving()
  const { code, stderr } = await shell('"$@" < .', 'upload', '-', '--name', 'b')
  expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('standard input') })
  expect(await server.files()).toHaveLength(1)
})

test('a block device is written and read', async (context) => {
  needsRoot(context)
  const { shell, copy } = await serving()
  await writeFile(copy, '')
  await truncate(copy, content.length)
  const device = ok(await run('losetup', ['--find', '--show', copy])).stdout.trim()
  onTestFinished(() => run('losetup', ['--detach', device], { onEnd: () => {} }))
  ok(await shell(`"$@" > ${device}`, 'download', 'a', '-o', '-'))
  expect(await sha256OfFile(copy)).toBe(sha256(content))
  expect(ok(await shell(`"$@" < ${device}`, 'upload', '-', '--name', 'b', '--json')).json.sha256).toBe(
    sha256(content),
  )
})
