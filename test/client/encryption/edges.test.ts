import { cp, readdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { newAgeKey } from '../../support/age'
import { MiB, noise, sha256, sha256OfFile, sourceFile } from '../../support/files'
import { create, encodeMetadata, listen, TUS } from '../../support/http'
import { until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'
import { makeTree, namesOn } from '../../support/trees'

test('--delete keeps a stored name that is excluded, and readable copies are pointed out', async (context) => {
  const [key, server] = [await newAgeKey(context), await startServer()]
  const tree = await makeTree({ p: 5, 'vault.age': 6 })
  ok(await server.cli(['upload', tree]))
  const args = ['upload', tree, '--encrypt-to', key.recipient, '--exclude', '*.age']
  expect(ok(await server.cli(args)).stderr).toContain('not encrypted, 1 in all')
  expect(ok(await server.cli([...args, '--delete'])).stderr).not.toContain('not encrypted')
  expect(await namesOn(server)).toEqual(['tree/p.age', 'tree/vault.age'])
})

test('plain names work with --dry-run and --force, and a dry run calls nothing different', async (context) => {
  const [key, server] = [await newAgeKey(context), await startServer()]
  const tree = await makeTree({ a: 5, k: 6 })
  ok(await server.cli(['upload', tree, '--encrypt-to', key.recipient]))
  const download = async (...args) => ok(await server.cli(['download', ...args, '--identity', key.path]))
  expect((await download('tree/a', '--dry-run')).stdout).toContain('tree/a.age')
  await download('tree/a', 'tree/k', '--force', '-o', 'two')
  expect(await readdir(join(server.home, 'two'))).toEqual(['a', 'k'])
  await cp(tree, join(server.home, 'copy'), { recursive: true })
  expect((await download('tree/', '-o', 'copy', '--dry-run')).stderr).toContain('2 already there')
})

test('a key goes with an upload whose file has shrunk or gone', async (context) => {
  const [key, server] = [await newAgeKey(context), await startServer()]
  const tree = await makeTree({ other: 1 })
  const [big, args] = [join(tree, 'big'), ['upload', tree, '--encrypt-to', key.recipient, '--delete']]
  const keys = async () =>
    (await readdir(join(server.home, 'state/uploads'))).filter((name) => name.endsWith('.key'))
  for (const change of [() => writeFile(big, 'small'), () => rm(big)]) {
    await writeFile(big, noise(16 * MiB))
    const first = server.startCli([...args, '--limit-rate', '1M'])
    await server.reached(MiB)
    await first.kill()
    expect(await keys()).toHaveLength(1)
    await change()
    ok(await server.cli(args))
    expect(await keys()).toEqual([])
  }
})

test('a resumed download never joins two files that a server gives one ETag', async (context) => {
  const [key, server] = [await newAgeKey(context), await startServer()]
  const contents = [noise(8 * MiB, 1), noise(8 * MiB, 2)]
  let sealed = await key.encrypt(contents[0])
  const { url } = await listen((request, response) => {
    const [, from = 0, to] = /=(\d+)-(\d*)/.exec(request.headers.range) ?? []
    const last = Math.min(Number(to || Number.POSITIVE_INFINITY), sealed.length - 1)
    response.writeHead(request.headers.range ? 206 : 200, {
      etag: '"same"',
      'accept-ranges': 'bytes',
      'content-length': last + 1 - from,
      ...(request.headers.range && { 'content-range': `bytes ${from}-${last}/${sealed.length}` }),
    })
    response.end(sealed.subarray(Number(from), last + 1))
  })
  const [args, path] = [['download', `${url}/v.age`, '--identity', key.path], join(server.home, 'v')]
  const first = server.startCli([...args, '--limit-rate', '1M'])
  await until(
    async () =>
      JSON.parse(await readFile(`${path}.part.checkpoint`, 'utf8').catch(() => '{}')).spans?.[0]?.end >= MiB,
  )
  await first.kill()
  sealed = await key.encrypt(contents[1])
  ok(await server.cli(args))
  expect(await sha256OfFile(path)).toBe(sha256(contents[1]))
})

test('a file goes on in the same run when another server loses what it had acknowledged', async (context) => {
  const [key, server, file] = [await newAgeKey(context), await startServer(), await sourceFile(5 * MiB)]
  let [stored, length, hasLost] = [Buffer.alloc(0), 0, false]
  const { url } = await listen(async (request, response) => {
    const body = await buffer(request)
    length = request.headers['upload-length'] ?? length
    if (stored.length >= 3 * MiB && !hasLost) {
      ;[stored, hasLost] = [stored.subarray(0, MiB), true]
      return response.writeHead(503).end()
    }
    stored = Buffer.concat([stored, body])
    const headers = { ...TUS, 'tus-version': '1.0.0', 'tus-extension': 'creation', location: '/1' }
    response
      .writeHead({ POST: 201, HEAD: 200 }[request.method] ?? 204, {
        ...headers,
        'upload-offset': stored.length,
        'upload-length': length,
      })
      .end()
  })
  await server.client().upload(file.path, { encryptTo: [key.recipient], endpoint: url, chunkSize: MiB })
  expect(hasLost).toBe(true)
  expect(sha256(await key.decrypt(stored))).toEqual(file.sha256)
})

test('a file whose SHA-256 the server does not have yet is not taken for one that is here', async (context) => {
  const [key, tree, content] = [await newAgeKey(context), await makeTree({ 'a.age': 1 }), noise(2 * MiB)]
  for (const [name, size] of [
    ['a.age', 5],
    ['b.age', 2 * MiB],
  ])
    await writeFile(join(tree, name), await key.encrypt(content.subarray(0, size)))
  const server = await startServer(['--publish', tree])
  ok(await server.cli(['download', 'tree/', '--identity', key.path, '-o', 'copy']))
  expect(await readdir(join(server.home, 'copy'))).toEqual(['a', 'b'])
  expect(await sha256OfFile(join(server.home, 'copy/b'))).toBe(sha256(content))

  await create(server, 9, { 'upload-metadata': encodeMetadata({ filename: 'late/c.age' }) })
  fails(await server.cli(['download', 'late/', '--identity', key.path]), 1, 'is not finished')
})
