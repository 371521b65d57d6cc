/** A secret is read exactly, or refused. */
import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { generateHybridIdentity, identityToRecipient } from 'age-encryption'
import { expect, test } from 'vitest'
import { newAgeKey } from '../support/age'
import { ROOT, run } from '../support/processes'
import { useRelease } from '../support/release'
import { fails, ok, startServer } from '../support/server'

const release = useRelease('60a6609')
/** Two words of one length, in Windows-1251. */
const [WORD, OTHER_WORD] = ['efe0f0eeebfc0d0a', 'f1e5eaf0e5f20d0a'].map((hex) => Buffer.from(hex, 'hex'))
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')

async function setUp() {
  const server = await startServer()
  const save = (name, bytes) => writeFile(join(server.home, name), bytes)
  await save('file', 'plain')
  return { server, save }
}

test('a passphrase or password in a code page is refused, and the manual opens what a release encrypted with one', async () => {
  const { server, save } = await setUp()
  await save('passphrase.txt', WORD)
  await save('other.txt', OTHER_WORD)
  ok(await server.cli(['upload', 'file', '--passphrase-file', 'passphrase.txt'], { bin: release.bin }))
  for (const command of [
    ['upload', 'file', '--passphrase-file', 'passphrase.txt'],
    ['download', 'file', '-o', '-', '--passphrase-file', 'other.txt'],
    ['share', 'file.age', '--password-file', 'passphrase.txt'],
  ])
    fails(await server.cli(command), 2, 'Windows-1251')

  const [recipe] = /node -e .*$/m.exec(await readFile(join(ROOT, 'docs/upgrading.md'), 'utf8'))
  ok(await run('sh', ['-c', recipe], { cwd: server.home }))
  const asItWasRead = ['--passphrase-file', 'as-it-was-read.txt']
  expect(ok(await server.cli(['download', 'file', '-o', '-', ...asItWasRead])).stdout).toBe('plain')
  expect((await server.cli(['upload', 'file', ...asItWasRead])).code).toBe(2)
})

test.each(['пароль\n', 'пароль', 'пароль…'])(
  '%j in UTF-16 without its mark is refused as a passphrase',
  async (text) => {
    const { server, save } = await setUp()
    await save('bare.txt', Buffer.from(text, 'utf16le'))
    fails(await server.cli(['upload', 'file', '--passphrase-file', 'bare.txt']), 2, 'UTF-16')
  },
)

test('a passphrase with a stray control character still encrypts', async () => {
  const { server, save } = await setUp()
  await save('odd.txt', Buffer.from('ab\x1bcd efgh\n'))
  ok(await server.cli(['upload', 'file', '--passphrase-file', 'odd.txt']))
})

test('a passphrase is the same in UTF-8 and UTF-16, and a new one takes no lone CR', async () => {
  const { server, save } = await setUp()
  await save('wide.txt', utf16('пароль\r\n'))
  await save('narrow.txt', Buffer.concat([Buffer.from('пароль\n'), WORD]))
  await save('mac.txt', 'пароль\r')
  ok(await server.cli(['upload', 'file', '--passphrase-file', 'wide.txt']))
  expect(
    ok(await server.cli(['download', 'file', '-o', '-', '--passphrase-file', 'narrow.txt'])).stdout,
  ).toBe('plain')
  expect((await server.cli(['upload', 'file', '--passphrase-file', 'mac.txt'])).stderr).toContain(
    'CR line ends',
  )
})

test.for([
  ['UTF-16', (text) => utf16(text.replaceAll('\n', '\r\n'))],
  ['big-endian UTF-16', (text) => utf16(text).swap16()],
  ['UTF-16 without its mark', (text) => Buffer.from(text, 'utf16le')],
  ['CR line ends', (text) => text.replaceAll('\n', '\r')],
  ['a comment in a code page', (text) => Buffer.concat([Buffer.from('# '), WORD, Buffer.from(text)])],
])('key and recipients files work with %s', async ([, encode], context) => {
  const [{ server, save }, key] = [await setUp(), await newAgeKey(context)]
  await save('recipients.txt', encode(`# the studio\n${key.recipient}\n`))
  await save('key.txt', encode(key.identity))
  ok(await server.cli(['upload', 'file', '--encrypt-to', 'recipients.txt']))
  expect(ok(await server.cli(['download', 'file', '-o', '-', '--identity', 'key.txt'])).stdout).toBe('plain')
})

test.each([
  ['LONGHAUL_ENCRYPT_TO', ''],
  ['LONGHAUL_ENCRYPT_TO', ' \n'],
  ['LONGHAUL_PASSPHRASE_FILE', ''],
])('%s set to %j sends nothing', async (variable, value) => {
  const { server } = await setUp()
  const result = await server.cli(['upload', 'file'], { env: { [variable]: value } })
  fails(result, 2, variable)
  expect(await server.files()).toEqual([])
})

test('a post-quantum recipient is taken alone, and refused beside a classic one', async (context) => {
  const [{ server }, classic] = [await setUp(), await newAgeKey(context)]
  const hybrid = ['--encrypt-to', await identityToRecipient(await generateHybridIdentity())]
  const mixed = await server.cli(['upload', 'file', ...hybrid, '--encrypt-to', classic.recipient])
  fails(mixed, 2, 'post-quantum')
  expect(await server.files()).toEqual([])
  ok(await server.cli(['upload', 'file', ...hybrid]))
})
