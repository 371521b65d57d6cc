import { createHash } from 'node:crypto'
import { chmod, lstat, mkdir, readdir, readFile, readlink, symlink, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { MiB, noise, sha256, tempDir } from './files'
import { allPages, bearer, send } from './http'

/** A number is a file's size, a string its text. `{ link }` is a symbolic link, and a final slash makes a folder. */
export async function makeTree(entries, dir = '') {
  const root = dir || join(await tempDir(), 'tree')
  await mkdir(root, { recursive: true })
  for (const [name, what] of Object.entries(entries)) {
    const path = join(root, name)
    await mkdir(name.endsWith('/') ? path : dirname(path), { recursive: true })
    if (name.endsWith('/')) continue
    if (typeof what === 'object') await symlink(what.link, path)
    else await writeFile(path, typeof what === 'number' ? noise(what, name) : what)
    if (name.endsWith('.sh')) await chmod(path, 0o755)
  }
  return root
}

export const manyFiles = (count, size = 300) =>
  Object.fromEntries(
    Array.from({ length: count }, (_, index) => [`d${index % 7}/f${index}`, size + (index % 50)]),
  )

/** All that a transfer must keep, by path. It follows no link. */
export async function describeTree(root, folder = '') {
  const found = {}
  for (const name of await readdir(join(root, folder))) {
    const path = join(root, folder, name)
    const stats = await lstat(path)
    if (stats.isDirectory())
      Object.assign(found, { [`${folder}${name}/`]: 'folder' }, await describeTree(root, `${folder}${name}/`))
    else if (stats.isSymbolicLink()) found[folder + name] = `-> ${await readlink(path)}`
    else found[folder + name] = sha256(await readFile(path)) + (stats.mode & 0o100 ? ' executable' : '')
  }
  return found
}

export const jsonLines = ({ stdout }) =>
  stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))

/** Every version of everything that the server has under a prefix. */
export async function storedUnder(server, prefix = '', token = '') {
  const ask = (cursor) =>
    server.get(`/api/tree?${new URLSearchParams({ prefix, ...(cursor && { cursor }) })}`, token)
  return (await allPages(async (cursor) => (await ask(cursor)).json())).flatMap(({ entries }) => entries)
}

export const BATCH = { 'content-type': 'application/vnd.longhaul.batch' }

/** A batch as docs/http-api.md describes it, from `[name, content, other fields]`. */
export function batchOf(files, shared = {}) {
  const listed = files.map(([name, content, more]) => ({
    name,
    size: Buffer.byteLength(content),
    sha256: sha256(content),
    ...more,
  }))
  const manifest = Buffer.from(JSON.stringify({ ...shared, files: listed }))
  const length = Buffer.alloc(4)
  length.writeUInt32BE(manifest.length)
  return Buffer.concat([
    length,
    createHash('sha256').update(manifest).digest(),
    manifest,
    ...files.map(([, content]) => Buffer.from(content)),
  ])
}

export const sendBatch = ({ url }, files, token = '') =>
  send('POST', `${url}/api/batches`, { ...BATCH, ...(token && bearer(token)) }, batchOf(files))

export const PLAIN = {
  'a.txt': 'a',
  empty: 0,
  'bin/run.sh': 'echo',
  'bin/big.sh': MiB + 1,
  'void/inner/': '',
  'é/写真': 2 * MiB,
}
export const LINKS = { 'bin/here': { link: 'run.sh' }, out: { link: '/nowhere/at/all' } }
export const namesOn = async (server) => (await storedUnder(server)).map(({ name }) => name)
