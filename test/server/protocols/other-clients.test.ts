import { createReadStream } from 'node:fs'
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { Upload } from 'tus-js-client'
import { expect, test } from 'vitest'
import { MiB, sha256, sha256OfFile, sourceFile, tempDir } from '../../support/files'
import { bearer, send, store } from '../../support/http'
import { needs, run, works } from '../../support/processes'
import { ok, sharedServer } from '../../support/server'
import { tcpProxy } from '../../support/tcp-proxy'

const TOKEN = 'a-token-for-the-tests'
const server = sharedServer(['--token', TOKEN])

test.for([
  ['plainly', {}],
  ['in chunks, with the creation', { chunkSize: MiB, uploadDataDuringCreation: true }],
  ['with parallelUploads', { parallelUploads: 3 }],
  ['with a deferred length', { uploadLengthDeferred: true, chunkSize: 2 * MiB }],
  ['with overridePatchMethod', { overridePatchMethod: true }],
  ['over a link that is cut', {}, { up: { cutEvery: 2 * MiB } }],
])('tus-js-client uploads %s', async ([, options, faults]) => {
  const file = await sourceFile(7 * MiB + 11)
  const proxy = await tcpProxy(server.port, faults)
  const source = options.uploadLengthDeferred
    ? Readable.from([file.content], { objectMode: false })
    : createReadStream(file.path)
  const url = await new Promise((resolve, reject) => {
    const upload = new Upload(source, {
      endpoint: `${proxy.url}/files`,
      headers: bearer(TOKEN),
      metadata: { filename: 'é.bin' },
      retryDelays: faults ? [0, 10, 100, 1000] : [],
      onSuccess: () => resolve(upload.url),
      onError: reject,
      ...options,
    })
    upload.start()
  })
  expect(sha256((await send('GET', url, bearer(TOKEN))).body)).toBe(file.sha256)
  expect(await server.ready(url, TOKEN)).toMatchObject({ name: 'é.bin', sha256: file.sha256 })
  expect(proxy.counts.cuts > 0).toBe(Boolean(faults))
})

test.for(['False', 'True'])(
  'tuspy uploads and resumes, with upload_checksum=%s',
  async (checksum, context) => {
    needs(context, 'python3-tuspy', works('/usr/bin/python3', '-c', 'import tusclient'))
    const file = await sourceFile(3 * MiB + 5)
    const script = [
      'import sys',
      'from tusclient.client import TusClient',
      'client = TusClient(sys.argv[1], headers={"Authorization": "Bearer " + sys.argv[3]})',
      `options = dict(chunk_size=700000, upload_checksum=${checksum})`,
      'first = client.uploader(sys.argv[2], **options)',
      'first.upload(stop_at=1400000)',
      'second = client.uploader(sys.argv[2], url=first.url, **options)',
      'print(first.url, second.offset)',
      'second.upload()',
    ].join('\n')
    const [url, resumedAt] = ok(
      await run('/usr/bin/python3', ['-c', script, `${server.url}/files/`, file.path, TOKEN]),
    ).stdout.split(' ')
    expect(Number(resumedAt)).toBe(1_400_000)
    expect((await server.ready(url, TOKEN)).sha256).toBe(file.sha256)
  },
)

test.for([
  ['curl', ['-fsS', '-u', `x:${TOKEN}`, '-C', '-', '-o', 'out']],
  ['wget', ['-q', '--user=x', `--password=${TOKEN}`, '-c', '-O', 'out']],
  [
    'aria2c',
    [
      '-q',
      '--no-conf',
      '--async-dns=false',
      '--http-user=x',
      `--http-passwd=${TOKEN}`,
      '-c',
      '-x4',
      '-k1M',
      '-o',
      'out',
    ],
  ],
])('%s resumes a download, with the token as its password', async ([command, args], context) => {
  needs(context, command)
  const file = await sourceFile(24 * MiB + 3)
  const url = await store(server, file.content, {}, bearer(TOKEN))
  const cwd = await tempDir()
  await writeFile(join(cwd, 'out'), file.content.subarray(0, 12 * MiB))
  const proxy = await tcpProxy(server.port, { down: { rate: 8 * MiB } })
  ok(await run(command, [...args, url.replace(server.url, proxy.url)], { cwd }))
  expect(await sha256OfFile(join(cwd, 'out'))).toBe(file.sha256)
  expect(proxy.bytes.down).toBeLessThan(22 * MiB)
  if (command === 'aria2c') expect(proxy.counts.connections).toBeGreaterThanOrEqual(4)
})
