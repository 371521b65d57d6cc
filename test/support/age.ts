import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { tempDir } from './files'
import { needs, run } from './processes'
import { ok } from './server'

/** A key made by Debian's age, and that program to encrypt and decrypt with. */
export async function newAgeKey(context) {
  needs(context, 'age')
  const path = join(await tempDir(), 'key.txt')
  ok(await run('age-keygen', ['-o', path]))
  const identity = await readFile(path, 'utf8')
  const [recipient] = /age1\w+/.exec(identity)
  return {
    path,
    identity,
    recipient,
    encrypt: async (input) => ok(await run('age', ['-r', recipient], { input })).bytes,
    decrypt: async (input) => ok(await run('age', ['-d', '-i', path], { input })).bytes,
  }
}

export const storedBytes = async (url) => Buffer.from(await (await fetch(url)).arrayBuffer())
