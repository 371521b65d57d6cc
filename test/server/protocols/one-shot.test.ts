import { expect, test } from 'vitest'
import { MiB, noise, sha256, sourceFile } from '../../support/files'
import { begin, send } from '../../support/http'
import { needs, run, until } from '../../support/processes'
import { startServer } from '../../support/server'

const formPart = (name, body) =>
  `--B\r\nContent-Disposition: form-data; name="f"; filename="${name}"\r\n\r\n${body}`
const FORM = { 'content-type': 'multipart/form-data; boundary=B' }

test('curl -T sends a file or a pipe, and curl -F a form', async (context) => {
  needs(context, 'curl')
  const server = await startServer()
  const file = await sourceFile(5 * MiB + 1, { name: 'Résumé 1.bin' })
  const expected = { name: file.name, size: file.size, sha256: file.sha256, state: 'ready' }
  const put = (await run('curl', ['-sS', '-T', file.path, `${server.url}/files/`])).json
  expect(put).toMatchObject(expected)
  expect(sha256((await send('GET', put.url)).body)).toBe(file.sha256)
  expect(
    (await run('curl', ['-sS', '-T', '-', `${server.url}/files/a/b.bin`], { input: file.content })).json,
  ).toMatchObject({ ...expected, name: 'a/b.bin' })
  const form = (
    await run('curl', [
      '-sS',
      '-F',
      'note=hé',
      '-F',
      `a=@${file.path}`,
      '-F',
      'b=@/dev/null',
      `${server.url}/files`,
    ])
  ).json
  expect(form.files).toMatchObject([
    { ...expected, metadata: { note: 'hé' } },
    { name: 'null', size: 0, state: 'ready' },
  ])
})

test.each([
  ['PUT', '/files/a', {}, 'x'.repeat(MiB)],
  ['POST', '/files', FORM, `${formPart('a', 'whole')}\r\n${formPart('b', 'x'.repeat(MiB))}`],
])(
  'an interrupted %s leaves nothing, whether the client or the server died',
  async (method, path, headers, start) => {
    const server = await startServer()
    for (const interrupt of [(request) => request.destroy(), () => server.restart()]) {
      const { request } = begin(method, server.url + path, { ...headers, 'content-length': 4 * MiB })
      request.write(start)
      await server.reached(MiB / 2)
      await interrupt(request)
      await until(async () => (await server.files()).length === 0)
    }
  },
)

test('a refused one-shot upload says why, and leaves nothing', async () => {
  const server = await startServer(['--max-size', '1M'])
  const large = noise(2 * MiB)
  const attempts = [
    [413, 'PUT', '/files/a', {}, large],
    [413, 'PUT', '/files/a', { 'transfer-encoding': 'chunked' }, large],
    [400, 'PUT', '/files/a', { 'content-range': 'bytes 1-1/2' }, 'x'],
    [
      413,
      'POST',
      '/files',
      FORM,
      `${formPart('a', 'ok')}\r\n${formPart('b', 'x'.repeat(2 * MiB))}\r\n--B--\r\n`,
    ],
    [400, 'POST', '/files', FORM, formPart('a', 'no end')],
    [400, 'POST', '/files', FORM, '--B--\r\n'],
    [400, 'POST', '/files', { 'content-type': 'multipart/form-data' }, 'x'],
  ]
  for (const [status, method, path, headers, body] of attempts) {
    expect((await send(method, server.url + path, headers, body)).json).toMatchObject({ status })
  }
  expect(await server.files()).toEqual([])
})
