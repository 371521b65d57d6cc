import { Readable } from 'node:stream'
import * as library from 'longhaul/client'
import { expect, test } from 'vitest'
import { MiB, noise, sha256, sourceFile, tempDir } from '../support/files'
import { testOnce } from '../support/once'
import { until } from '../support/processes'
import { fails, ok, startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'

testOnce('exports only what it means to keep', async () => {
  expect(Object.keys(library).sort()).toEqual([
    'Client',
    'IntegrityError',
    'LocalFileError',
    'LonghaulError',
    'ServerError',
    'UnavailableError',
    'UsageError',
    'savedLogins',
  ])
  expect(Object.keys(await import('longhaul/server')).sort()).toEqual(['createLonghaul', 'serve'])
})

test("an abort rejects with the signal's reason, and the same call resumes with progress from there", async () => {
  const server = await startServer()
  const file = await sourceFile(12 * MiB)
  const client = server.client()
  const output = await tempDir()
  for (const transfer of [
    (options) => client.upload(file.path, options),
    (options) => client.download(file.name, { ...options, output }),
  ]) {
    const stop = new AbortController()
    const reason = new Error('enough')
    const onProgress = ({ position }) => position > 5 * MiB && stop.abort(reason)
    await expect(transfer({ signal: stop.signal, limitRate: 8 * MiB, onProgress })).rejects.toBe(reason)
    const reports = []
    const result = await transfer({ onProgress: (progress) => reports.push(progress) })
    expect(result.resumedFrom).toBeGreaterThanOrEqual(2 * MiB)
    expect(result).toMatchObject({ sha256: file.sha256, bytesTransferred: file.size - result.resumedFrom })
    expect(reports[0].position).toEqual(result.resumedFrom)
    expect(reports.at(-1).position).toEqual(file.size)
    expect(
      reports.every(({ bytesPerSecond, secondsLeft }) =>
        Number.isFinite(bytesPerSecond + (secondsLeft ?? 0)),
      ),
    ).toBe(true)
  }
})

test('errors are typed', async () => {
  const server = await startServer(['--max-size', '1k'])
  const client = server.client({ retryFor: 0 })
  const failure = (call) =>
    call.then(
      () => undefined,
      (error) => [error.constructor, error.code],
    )
  expect(await failure(client.upload('/no/such/file'))).toEqual([library.LocalFileError, 'unreadable'])
  expect(await failure(client.upload((await sourceFile(MiB)).path))).toEqual([
    library.ServerError,
    'too_large',
  ])
  expect(await failure(client.upload(Readable.from(['x'])))).toEqual([library.UsageError, 'invalid_option'])
  expect(await failure(client.download('x', { connections: 0 }))).toEqual([
    library.UsageError,
    'invalid_option',
  ])
  await server.kill()
  expect(await failure(client.info('x'))).toEqual([library.UnavailableError, 'unavailable'])
})

test.each([
  ['a Readable', (bytes) => Readable.from([bytes.subarray(0, 7), bytes.subarray(7)]), 30 * MiB + 1],
  ['a web stream', (bytes) => new Blob([bytes]).stream(), 2 * MiB],
  ['a buffer', (bytes) => bytes, 100],
  ['nothing', () => [], 0],
])('uploads %s over a link that drops, and reads it back as a stream', async (_name, streamOf, size) => {
  const server = await startServer()
  const proxy = await tcpProxy(server.port, {
    up: { cutEvery: 5 * MiB },
    down: { cutEvery: 5 * MiB, flipAt: [MiB] },
  })
  const client = server.client({ server: proxy.url })
  const content = noise(size)
  expect(await client.upload(streamOf(content), { name: 's' })).toMatchObject({
    size,
    sha256: sha256(content),
    verified: true,
  })
  expect(sha256(Buffer.concat(await client.createReadStream('s').toArray()))).toBe(sha256(content))
})

test('a stream is read no faster than the server takes it', async () => {
  const server = await startServer()
  const proxy = await tcpProxy(server.port, { up: { stallAfter: 2 * MiB } })
  let produced = 0
  function* endless() {
    for (; ; produced += MiB) yield noise(MiB, produced)
  }
  const client = server.client({ server: proxy.url, stallTimeout: 500, retryFor: 0 })
  await expect(client.upload(endless(), { name: 'endless' })).rejects.toThrow(library.UnavailableError)
  expect(produced).toBeLessThan(30 * MiB)
})

test('a stream that fails leaves no file, and its error is thrown', async () => {
  const server = await startServer()
  async function* failing() {
    yield noise(2 * MiB)
    await server.reached(MiB)
    throw new Error('the tape broke')
  }
  await expect(server.client().upload(failing(), { name: 'broken' })).rejects.toThrow('the tape broke')
  expect(await server.files()).toEqual([])
})

test('pipes survive a server restart, and a download follows an upload to its end', async () => {
  const server = await startServer()
  const content = noise(9 * MiB + 5)
  const upload = server.startCli(['upload', '-', '--name', 'live.tar'], { input: 'open' })
  upload.child.stdin.write(content.subarray(0, 3.5 * MiB))
  const url = await until(() => /Uploading to (\S+)\n/.exec(upload.stderr)?.[1])
  const piped = server.startCli(['download', url, '-o', '-'])
  const saved = server.startCli(['download', 'live.tar', '--json', '--connections', '2'])
  await until(() => piped.bytes.length === 3 * MiB && saved.stderr.includes('following'))
  await server.restart()
  upload.child.stdin.end(content.subarray(3.5 * MiB))
  expect(ok(await upload.done).stdout).toBe(`${url}\n`)
  expect(sha256(ok(await piped.done).bytes)).toBe(sha256(content))
  expect(ok(await saved.done).json).toMatchObject({ sha256: sha256(content), verified: true })
})

test('a follower gives up for now on an upload that has stopped, and resumes later', async () => {
  const server = await startServer()
  const file = await sourceFile(8 * MiB)
  const upload = server.startCli(['upload', file.path, '--limit-rate', '3M'])
  await server.reached(2 * MiB)
  await upload.kill()
  const download = () =>
    server.cli(['download', file.name, '--json', '--retry-for', '1s', '--stall-timeout', '3s'])
  fails(await download(), 75, 'has not grown')
  ok(await server.cli(['upload', file.path]))
  const { sha256: digest, resumedFrom } = ok(await download()).json
  expect(digest).toEqual(file.sha256)
  expect(resumedFrom >= 2 * MiB).toBe(true)
})
