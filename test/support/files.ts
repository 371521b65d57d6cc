import { createCipheriv, createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { mkdir, mkdtemp, open, rm, stat, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { onTestFinished } from 'vitest'

export const KiB = 1024
export const MiB = 1024 * KiB

export async function tempDir(onEnd = onTestFinished) {
  const path = await mkdtemp(join(tmpdir(), 'longhaul-test-'))
  onEnd(() => rm(path, { recursive: true, force: true }))
  return path
}

/** The same noise for the same seed. */
export function noise(size, seed = 1) {
  const key = createHash('md5').update(String(seed)).digest()
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size))
}

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex')

export async function sha256OfFile(path) {
  const hash = createHash('sha256')
  for await (const chunk of createReadStream(path, { highWaterMark: MiB })) hash.update(chunk)
  return hash.digest('hex')
}

export async function sourceFile(size, { name = 'source.bin', seed = 1, dir = '' } = {}) {
  const path = join(dir || (await tempDir()), name)
  const content = noise(size, seed)
  await mkdir(dirname(path), { recursive: true })
  await writeFile(path, content)
  return { path, name, size, content, sha256: sha256(content) }
}

export async function flipByte(path, position) {
  const file = await open(path, 'r+')
  const { buffer } = await file.read(Buffer.alloc(1), 0, 1, position)
  await file.write(Buffer.from([buffer[0] ^ 0x10]), 0, 1, position)
  await file.close()
}

/** Text that compresses about as well as source code, and repeats nowhere. */
export function prose(size, seed = 1) {
  const words =
    'const return upload offset await function => {\n }\n length if the block null size file'.split(' ')
  const picks = noise(Math.ceil(size / 3), seed)
  const text = Buffer.alloc(size)
  for (let index = 0, at = 0; at < size; index++)
    at += text.write(`${words[picks[index] % 16]} `, at, 'latin1')
  return text
}

export const inserted = (bytes, at, more) =>
  Buffer.concat([bytes.subarray(0, at), Buffer.from(more), bytes.subarray(at)])
export const cutOut = (bytes, at, length) =>
  Buffer.concat([bytes.subarray(0, at), bytes.subarray(at + length)])

/** How much of the disk a file takes. */
export const roomOf = async (path) => (await stat(path)).blocks * 512
