import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect } from 'vitest'
import { tempDir } from './files'
import { send } from './http'
import { run } from './processes'
import { describeTree } from './trees'

/** A sender on a machine of their own. */
export async function guestOf(server, { url }) {
  return server.client({ server: url, stateDir: await tempDir() })
}

/** The files of a tree, without its folders. */
export async function filesIn(root) {
  return Object.fromEntries(Object.entries(await describeTree(root)).filter(([path]) => !path.endsWith('/')))
}

/** What `unzip` makes of a ZIP. */
export async function unzipped(bytes) {
  const dir = await tempDir()
  await writeFile(join(dir, 'all.zip'), bytes)
  expect((await run('unzip', ['-q', join(dir, 'all.zip'), '-d', join(dir, 'out')])).code).toBe(0)
  return filesIn(join(dir, 'out'))
}

export const zipAt = async (url) => unzipped((await send('GET', url)).body)

export const contentsOf = (...trees) => trees.flatMap((tree) => Object.values(tree)).sort()
