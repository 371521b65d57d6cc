import { readdir, readFile, stat, truncate, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { flipByte, MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../support/files'
import { create, offsetOf, openPatch } from '../support/http'
import { describeOnce, testOnce } from '../support/once'
import { until } from '../support/processes'
import { fails, ok, startServer } from '../support/server'

const SIZE = 16 * MiB
const SLOWLY = ['--limit-rate', '6M']

async function partlyUploaded(server, file, more = [], signal = 'SIGKILL') {
  const upload = server.startCli(['upload', file.path, ...SLOWLY, ...more])
  await until(async () => (await server.files()).reduce((sum, { offset }) => sum + offset, 0) >= 5 * MiB)
  return upload.kill(signal)
}

async function partlyDownloaded(server, more = [], signal = 'SIGKILL') {
  const file = await sourceFile(SIZE)
  await server.client().upload(file.path)
  const cwd = await tempDir()
  const part = join(cwd, `${file.name}.part`)
  const download = server.startCli(['download', file.name, ...SLOWLY, ...more], { cwd })
  const saved = async () =>
    JSON.parse(await readFile(`${part}.checkpoint`, 'utf8').catch(() => '{"spans":[]}')).spans
  await until(async () => (await saved()).reduce((sum, { start, end }) => sum + end - start, 0) >= 4 * MiB)
  const stopped = await download.kill(signal)
  const resume = async (expected = file.sha256) => {
    const result = ok(await server.cli(['download', file.name, '--json', ...more], { cwd }))
    expect(await readdir(cwd)).toEqual([file.name])
    expect(await sha256OfFile(join(cwd, file.name))).toEqual(expected)
    return result
  }
  return { file, cwd, part, stopped, resume }
}

describe.each([
  ['SIGKILL', 'SIGKILL', []],
  ['SIGKILL', 'SIGKILL', ['--connections', '3']],
  ['SIGINT', 130, []],
  ['SIGTERM', 130, []],
])('after %s (exit %s) of the client, with %j, the same command resumes', (signal, code, more) => {
  test('an upload', async () => {
    const server = await startServer()
    const file = await sourceFile(SIZE)
    expect((await partlyUploaded(server, file, more, signal)).code).toBe(code)
    const { json } = ok(await server.cli(['upload', file.path, '--json', ...more]))
    expect(json.resumedFrom).toBeGreaterThanOrEqual(5 * MiB)
    expect(json.bytesTransferred).toBe(SIZE - json.resumedFrom)
    expect(await server.files()).toMatchObject([{ state: 'ready', sha256: file.sha256 }])
    expect(await readdir(join(server.home, 'state/uploads'))).toEqual([])
  })

  test('a download', async () => {
    const { stopped, resume, cwd, file } = await partlyDownloaded(await startServer(), more, signal)
    expect(stopped.code).toBe(code)
    expect(await readdir(cwd)).not.toContain(file.name)
    const { json } = await resume()
    expect(json.resumedFrom).toBeGreaterThanOrEqual(4 * MiB)
    expect(json.bytesTransferred).toBe(SIZE - json.resumedFrom)
  })
})

test('through kill -9 of the server, one run finishes each way and no offset goes back', async () => {
  const server = await startServer()
  const file = await sourceFile(SIZE)
  const upload = server.startCli(['upload', file.path, '--json', ...SLOWLY])
  for (const mark of [2 * MiB, 8 * MiB]) {
    const { id, offset } = await server.reached(mark)
    await server.restart()
    expect((await server.record(id)).offset).toBeGreaterThanOrEqual(offset)
  }
  expect(ok(await upload.done).json).toMatchObject({ sha256: file.sha256, verified: true })
  const download = server.startCli(['download', file.name, '-o', '-', ...SLOWLY])
  await until(() => download.bytes.length > 0)
  await server.restart()
  expect(sha256(ok(await download.done).bytes)).toBe(file.sha256)
})

test('on SIGTERM the server keeps what it had received, says why it stops, and exits 0', async () => {
  const server = await startServer()
  const url = await create(server, MiB)
  const live = openPatch(url, 0, MiB, noise(5000))
  await until(async () => (await server.received()) === 5000)
  expect((await server.kill('SIGTERM')).code).toBe(0)
  expect(await live.answer).toMatchObject({ status: 503, headers: { 'retry-after': '1' } })
  await server.start()
  expect(await offsetOf(url)).toBe(5000)
})

describeOnce('a source that changes, with its size and time restored,', () => {
  async function rewrite(file, position) {
    const { atime, mtime } = await stat(file.path)
    await flipByte(file.path, position)
    await utimes(file.path, atime, mtime)
    return sha256OfFile(file.path)
  }

  test.each([[[]], [['--connections', '2']], [['--connections', '2', '--chunk-size', '1M']]])(
    'between runs starts over, and says so: %j',
    async (more) => {
      const server = await startServer()
      const file = await sourceFile(SIZE)
      await partlyUploaded(server, file, more)
      const changed = await rewrite(file, 100)
      const { json, stderr } = ok(await server.cli(['upload', file.path, '--json', ...more]))
      expect(json.resumedFrom).toBe(0)
      expect(stderr).toEqual(expect.stringContaining('has changed'))
      expect(await server.files()).toMatchObject([{ sha256: changed }])
    },
  )

  test('only where nothing was sent yet resumes', async () => {
    const server = await startServer()
    const file = await sourceFile(SIZE)
    await partlyUploaded(server, file)
    const changed = await rewrite(file, SIZE - 1)
    const { json } = ok(await server.cli(['upload', file.path, '--json']))
    expect(json.resumedFrom > 0).toBe(true)
    expect(json.sha256).toEqual(changed)
  })

  test('during a run never becomes a mix of both versions', async () => {
    const server = await startServer()
    const file = await sourceFile(SIZE)
    const upload = server.startCli(['upload', file.path, '--limit-rate', '8M'])
    await server.reached(MiB)
    upload.child.kill('SIGSTOP')
    await rewrite(file, 100)
    const changed = await rewrite(file, SIZE - 1)
    upload.child.kill('SIGCONT')
    expect(ok(await upload.done).stderr).toContain('modified during the upload')
    expect(await server.files()).toMatchObject([{ sha256: changed }])
  })
})

describeOnce('a .part file', () => {
  test('with a damaged block has just that block fetched again', async () => {
    const { part, resume } = await partlyDownloaded(await startServer())
    await flipByte(part, MiB + 9)
    const { json, stderr } = await resume()
    expect(json.bytesTransferred).toEqual(SIZE - json.resumedFrom + MiB)
    expect(stderr).toEqual(expect.stringContaining('was damaged'))
  })

  test('that was cut short keeps its whole blocks', async () => {
    const { part, resume } = await partlyDownloaded(await startServer())
    await truncate(part, 2.5 * MiB)
    expect((await resume()).json.resumedFrom).toBe(2 * MiB)
  })

  test('with a torn checkpoint keeps the blocks that match, and no zeros', async () => {
    const { part, file, resume } = await partlyDownloaded(await startServer())
    await writeFile(`${part}.checkpoint`, '{"vers')
    await writeFile(part, Buffer.concat([file.content.subarray(0, 3 * MiB), Buffer.alloc(9 * MiB)]))
    expect((await resume()).json.resumedFrom).toBe(3 * MiB)
  })

  test('of a file that was replaced starts over', async () => {
    const server = await startServer()
    const { resume } = await partlyDownloaded(server)
    const newer = await sourceFile(SIZE, { seed: 2 })
    await server.client().upload(newer.path)
    const { json, stderr } = await resume(newer.sha256)
    expect(json.resumedFrom).toBe(0)
    expect(stderr).toEqual(expect.stringContaining('replaced'))
  })
})

testOnce('a second client on the same transfer is refused, and the first is not disturbed', async () => {
  const server = await startServer()
  const file = await sourceFile(8 * MiB)
  const cases = [
    [['upload', file.path], () => server.reached(0), 'already being uploaded'],
    [
      ['download', file.name],
      () => until(() => stat(join(server.home, `${file.name}.part`)).catch(() => false)),
      'in use by another download',
    ],
  ]
  for (const [args, hasStarted, reason] of cases) {
    const running = server.startCli([...args, ...SLOWLY])
    await hasStarted()
    running.child.kill('SIGSTOP')
    fails(await server.cli(args), 1, new RegExp(`${reason}.*process ${running.child.pid}`))
    running.child.kill('SIGCONT')
    ok(await running.done)
  }
})
