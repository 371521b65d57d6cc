import { readdir, readFile, rm, stat, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { expect, test } from 'vitest'
import { newAgeKey, storedBytes } from '../../support/age'
import { flipByte, KiB, MiB, noise, sha256, sha256OfFile, sourceFile, tempDir } from '../../support/files'
import { store } from '../../support/http'
import { testOnce } from '../../support/once'
import { needs, start, until } from '../../support/processes'
import { fails, ok, startServer } from '../../support/server'
import { tcpProxy } from '../../support/tcp-proxy'
import { describeTree, LINKS, makeTree, manyFiles, namesOn, PLAIN } from '../../support/trees'

const SIZES = [0, 1, 64 * KiB - 1, 64 * KiB, 64 * KiB + 1, MiB - 500, MiB - 1, MiB, MiB + 1, 3 * MiB + 7]

test('age opens what we upload, and we open what it wrote, as files and as streams', async (context) => {
  const [key, other, server] = [await newAgeKey(context), await newAgeKey(context), await startServer()]
  const client = server.client()
  const [encryptTo, identities] = [
    [other.recipient, `# ours\n${key.recipient}\r\n`],
    [other.identity, key.identity],
  ]
  for (const size of SIZES) {
    const file = await sourceFile(size, { name: `f${size}`, seed: size })
    for (const source of [file.path, [file.content.subarray(0, 7), file.content.subarray(7)]]) {
      const result = await client.upload(source, {
        encryptTo,
        name: typeof source === 'string' ? undefined : file.name,
      })
      const stored = await storedBytes(result.url)
      expect(result).toMatchObject({ name: `f${size}.age`, size, sha256: sha256(stored), verified: true })
      expect(sha256(await key.decrypt(stored)), size).toBe(file.sha256)
    }
    await store(server, await key.encrypt(file.content), { filename: `by-age${size}.age` })
    const saved = await client.download(`by-age${size}`, { identities, output: server.home })
    expect(saved.path).toEqual(join(server.home, `by-age${size}`))
    expect(saved.verified).toBe(true)
    expect(await sha256OfFile(saved.path)).toEqual(file.sha256)
    expect(await client.download(saved.name, { identities, output: server.home })).toMatchObject({
      skipped: true,
    })
    expect(sha256(await buffer(client.createReadStream(saved.name, { identities })))).toBe(file.sha256)
  }
  expect(await readdir(join(server.home, 'state/uploads'))).toEqual([])
})

testOnce('a passphrase works with age in both directions, through pipes', async (context) => {
  for (const command of ['age', 'script']) needs(context, command)
  const server = await startServer()
  const [content, passphrase] = [noise(100 * KiB), ' correct hörse ']
  await writeFile(join(server.home, 'phrase'), `${passphrase}\n`)
  /** age takes a passphrase only from a terminal. */
  const age = async (args, prompts) => {
    const terminal = start('script', ['-qec', `age ${args}`, '/dev/null'], {
      cwd: server.home,
      input: 'open',
    })
    for (const prompt of prompts) {
      await until(() => terminal.stdout.includes(prompt))
      terminal.child.stdin.write(`${passphrase}\r`)
    }
    ok(await terminal.done)
  }
  ok(await server.cli(['upload', '-', '--name', 'ours', '--passphrase-file', 'phrase'], { input: content }))
  ok(await server.cli(['download', 'ours.age']))
  await age('-d -o opened ours.age', ['Enter passphrase'])
  await age('-p -o theirs.age opened', ['Enter passphrase', 'Confirm'])
  ok(await server.cli(['upload', 'theirs.age']))
  expect(
    sha256(ok(await server.cli(['download', 'theirs.age', '-o', '-', '--passphrase-file', 'phrase'])).bytes),
  ).toBe(sha256(content))
  expect(
    (await server.cli(['download', 'ours', '--passphrase-file', '-'], { input: 'wrong' })).stderr,
  ).toContain('not encrypted to this')
})

testOnce(
  'a wrong key fails early, and a cut or altered file is exit 3 with only authentic bytes out',
  async (context) => {
    const [key, wrong, server] = [await newAgeKey(context), await newAgeKey(context), await startServer()]
    const content = noise(9 * MiB)
    const sealed = await key.encrypt(content)
    await store(server, sealed, { filename: 'whole.age' })
    const link = await tcpProxy(server.port)
    fails(
      await server.cli(['download', 'whole', '--identity', wrong.path, '--server', link.url]),
      1,
      'not encrypted to this key',
    )
    expect(link.bytes.down).toBeLessThan(1.1 * MiB)
    const flipped = (at) => Buffer.from(sealed).fill(sealed[at] ^ 1, at, at + 1)
    const head = sealed.indexOf('\n--- ') + 49 + 16
    const damaged = {
      empty: sealed.subarray(0, 0),
      inHeader: sealed.subarray(0, 60),
      afterHeader: sealed.subarray(0, head),
      atChunk: sealed.subarray(0, head + 40 * (64 * KiB + 16)),
      short: sealed.subarray(0, -1),
      long: Buffer.concat([sealed, Buffer.alloc(16)]),
      mac: flipped(head - 30),
      nonce: flipped(head - 1),
      middle: flipped(2.5 * MiB),
      plain: content,
    }
    const cwd = await tempDir()
    for (const [name, bytes] of Object.entries(damaged)) {
      await store(server, bytes, { filename: `${name}.age` })
      expect((await server.cli(['download', name, '--identity', key.path], { cwd })).code, name).toBe(3)
    }
    expect(await readdir(cwd)).toEqual([])
    const piped = await server.cli(['download', 'middle', '--identity', key.path, '-o', '-'])
    expect(piped.code).toBe(3)
    expect(piped.bytes.length).toBeLessThanOrEqual(2.5 * MiB)
    expect(piped.bytes.equals(content.subarray(0, piped.bytes.length))).toBe(true)
  },
)

testOnce(
  'a decrypting download resumes after a kill, and mends what was damaged meanwhile',
  async (context) => {
    const [key, server] = [await newAgeKey(context), await startServer()]
    const content = noise(16 * MiB + 5)
    await store(server, await key.encrypt(content), { filename: 'film.age' })
    const [args, path] = [
      ['download', 'film.age', '--identity', key.path, '--json'],
      join(server.home, 'film'),
    ]
    for (const damageAt of [undefined, 2.5 * MiB]) {
      const first = server.startCli([...args, '--limit-rate', '2M'])
      await until(
        async () =>
          JSON.parse(await readFile(`${path}.part.checkpoint`, 'utf8').catch(() => '{}')).spans?.[0]?.end >=
          3 * MiB,
      )
      await first.kill()
      if (damageAt) await flipByte(`${path}.part`, damageAt)
      const { json, stderr } = ok(await server.cli(args))
      expect(await sha256OfFile(path)).toEqual(sha256(content))
      expect(json.verified).toBe(true)
      expect(json.resumedFrom >= 3 * MiB).toBe(true)
      if (damageAt) expect(stderr).toMatch(/damaged; fetching it again from (1\.9|2\.0) MiB/)
      else expect(json.bytesTransferred).toBeLessThan(15.1 * MiB)
      await flipByte(path, 9)
      expect((await server.cli(args)).stderr).toContain('is a different file')
      await rm(path)
    }
  },
)

test('a folder goes up and comes back, and a second run each way moves only what changed', async (context) => {
  const [key, other, server] = [await newAgeKey(context), await newAgeKey(context), await startServer()]
  // The suffix puts these in another order.
  const odd = { a: 1, 'a-b': 2, 'a.age': 3, 'a.b': 4, 'a b/c': 5, edge: MiB - 1, 'skip.log': 1 }
  const tree = await makeTree({ ...PLAIN, ...LINKS, ...manyFiles(150), ...odd })
  await until(async () => Date.now() - (await stat(join(tree, 'skip.log'))).ctimeMs > 100)
  const client = server.client()
  const shared = { links: true, delete: true, exclude: ['*.log'] }
  const output = join(server.home, 'copy')
  const up = async (recipient = key.recipient) =>
    (await client.uploadFolder(tree, { ...shared, encryptTo: [recipient] })).totals
  const down = async (from = client) =>
    (await from.downloadFolder('tree/', { ...shared, identities: [key.identity], output })).totals
  const files = 150 + 5 + 6
  expect(await up()).toMatchObject({ files, failed: 0 })
  expect(await down()).toMatchObject({ files, failed: 0 })
  expect((await namesOn(server)).filter((name) => !name.endsWith('.age'))).toEqual([
    'tree/bin/here',
    'tree/out',
    'tree/void/inner/',
  ])
  const nothing = { files: 0, skipped: files, deleted: 0, failed: 0 }
  expect(await up()).toMatchObject(nothing)
  expect(await down()).toMatchObject(nothing)
  expect(await down(server.client({ stateDir: await tempDir() }))).toMatchObject(nothing)

  await rm(join(tree, 'a-b'))
  for (const name of ['a', 'é/写真']) await flipByte(join(tree, name), 0)
  await client.remove((await client.info('tree/a.b.age')).id)
  expect(await up()).toMatchObject({ files: 3, deleted: 3 })
  expect(await down()).toMatchObject({ files: 2, deleted: 1 })
  const { 'skip.log': _skipped, ...expected } = await describeTree(tree)
  expect(await describeTree(output)).toEqual(expected)
  await store(server, Buffer.from('planted'), { filename: 'tree/run.sh' })
  expect((await down()).failed).toBe(1)
  expect(await describeTree(output)).toEqual(expected)
  expect(await up(other.recipient)).toMatchObject({ files: files - 1, skipped: 0 })
})

test('a token that cannot list still skips what it has sent', async (context) => {
  const [key, server] = [
    await newAgeKey(context),
    await startServer([], { users: { backups: ['--scope', 'write'] } }),
  ]
  const tree = await makeTree({ small: 5, large: 2 * MiB })
  await writeFile(join(server.home, 'team'), `# The team\n${key.recipient}\n`)
  const up = async () =>
    ok(await server.cli(['upload', tree, '--encrypt-to', 'team', '--token', server.tokens.backups])).stderr
  expect(await up()).toEqual(expect.stringContaining('Uploaded 2 files'))
  expect(await up()).toEqual(expect.stringContaining('2 already there'))
})

testOnce('wrong keys are refused before anything is sent, and are not repeated', async (context) => {
  const [key, server] = [await newAgeKey(context), await startServer()]
  const [secret] = /AGE-SECRET\S+/.exec(key.identity)
  const { path } = await sourceFile(5)
  await writeFile(join(server.home, 'none'), '# nobody\n')
  const mistakes = [
    [['upload', path, '--encrypt-to', secret], 'That is a secret key'],
    [['upload', path, '--encrypt-to', key.identity], 'That is a secret key'],
    [['upload', path, '--encrypt-to', key.path], 'That is a secret key'],
    [['upload', path, '--encrypt-to', `${key.recipient}x`], 'not an age public key'],
    [['upload', path, '--encrypt-to', 'none'], 'No recipient'],
    [['upload', path, '--encrypt-to', key.recipient, '--passphrase-file', 'none'], 'not both'],
    [['download', 'x', '--identity', secret], 'takes a file'],
    [['download', 'x', '--identity', 'none'], 'No identity'],
  ]
  for (const [args, reason] of mistakes) {
    const { code, stderr } = await server.cli(args)
    expect(code).toBe(2)
    expect(stderr).toEqual(expect.stringContaining(reason))
    expect(stderr.includes(secret.slice(16))).toBe(false)
  }
  expect(await server.files()).toEqual([])
})
