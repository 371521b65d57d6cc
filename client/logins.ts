/** What `longhaul login` keeps: one private file for each server. */

import { readdir, readFile, rm } from 'node:fs/promises'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { sha256Of } from '../platform/checksums.js'
import { makeDirectory, replaceFile } from '../platform/durable.js'
import { quoted } from '../protocol/text.js'
import { explainLocal, LocalFileError } from './errors.js'

const VERSION = 1

/** It can be given to `new Client` as it is. */
export interface Login {
  /** Ends in a slash. */
  server: string
  token?: string
}

/** The logins of this machine's user, the latest first. */
export async function savedLogins(): Promise<Login[]> {
  return (await keptLogins()).map(({ server, token }) => ({ server, token }))
}

/** @internal `isOwn`: the token was made for this login, so it ends with it. */
export type KeptLogin = Login & { isOwn?: true }

/** @internal */
export async function keptLogins(): Promise<KeptLogin[]> {
  const names = await readdir(folder()).catch(() => [])
  const logins = await Promise.all(
    names.filter((name) => name.endsWith('.json')).map((name) => read(join(folder(), name))),
  )
  return logins.sort((a, b) => b.savedAt - a.savedAt)
}

/** @internal Returns where it is kept. One that is put back keeps its place among the others. */
export async function saveLogin(login: KeptLogin): Promise<string> {
  const path = pathOf(login.server)
  try {
    await makeDirectory(folder(), 0o700)
    await replaceFile(path, JSON.stringify({ version: VERSION, savedAt: Date.now(), ...login }), {
      mode: 0o600,
    })
    return path
  } catch (error) {
    throw explainLocal(error, 'write', path)
  }
}

/** @internal False if there was none. */
export function forgetLogin(server: string): Promise<boolean> {
  return rm(pathOf(server)).then(
    () => true,
    (error: NodeJS.ErrnoException) =>
      error.code !== 'ENOENT' && Promise.reject(explainLocal(error, 'write', pathOf(server))),
  )
}

/** Throws for a login that cannot be read: skipping it could send files to the wrong server. */
async function read(path: string): Promise<Login & { savedAt: number }> {
  const login = await readFile(path, 'utf8')
    .then(JSON.parse)
    .catch(() => undefined)
  if (login?.version === VERSION && typeof login.server === 'string') return login
  throw new LocalFileError(
    'unreadable',
    path,
    `Cannot read the login in ${quoted(path)}. Delete that file, and log in again.`,
  )
}

function pathOf(server: string): string {
  return join(folder(), `${sha256Of(server).slice(0, 16)}.json`)
}

function folder(): string {
  const { LONGHAUL_CONFIG_DIR, XDG_CONFIG_HOME, APPDATA } = process.env
  const usual = process.platform === 'darwin' ? 'Library/Application Support' : '.config'
  const base = (): string =>
    XDG_CONFIG_HOME || (process.platform === 'win32' && APPDATA) || join(homedir(), usual)
  return join(LONGHAUL_CONFIG_DIR || join(base(), 'longhaul'), 'logins')
}
