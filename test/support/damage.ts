import { readFile, rm, stat, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { flipByte } from './files'
import { until } from './processes'

/** Changes a stored file's last byte, in a data directory or a bucket. */
export async function rot(server, id) {
  if (!server.shared) return flipByte(join(server.dir, id), (await stat(join(server.dir, id))).size - 1)
  const { s3, sql } = server.shared
  // The bucket may still have the object of a deleted file with the same id.
  const { stem } = await until(
    async () => (await sql(`SELECT stem FROM longhaul_uploads WHERE id = '${id}' AND chore IS NULL`))[0],
  )
  const Key = `longhaul/files/${stem}`
  const Body = Buffer.from(await (await s3('GetObject', { Key })).Body.transformToByteArray())
  Body[Body.length - 1] ^= 0x10
  await s3('PutObject', { Key, Body })
}

async function halve(path) {
  await truncate(path, Math.floor((await readFile(path)).length / 2))
}

/** What can befall a file in a data directory. */
export const MISHAPS = {
  rot,
  'data cut short': (server, id) => halve(join(server.dir, id)),
  'data gone': (server, id) => rm(join(server.dir, id)),
  'record torn': (server, id) => halve(join(server.dir, `${id}.json`)),
  'record altered': async (server, id) => {
    const path = join(server.dir, `${id}.json`)
    await writeFile(path, (await readFile(path, 'utf8')).replace('"longhaul"', '"longhaum"'))
  },
  'record torn and data gone': async (server, id) => {
    await halve(join(server.dir, `${id}.json`))
    await rm(join(server.dir, id))
  },
  'record gone': (server, id) => rm(join(server.dir, `${id}.json`)),
}
