import { chown, readdir } from 'node:fs/promises'
import { join } from 'node:path'
import pg from 'pg'
import { type Daemon, missingCommands, output, type Sandbox, unusedPort } from './sandbox.js'

/** Debian keeps the server's programs off the PATH. */
const DEBIAN_HOME = '/usr/lib/postgresql'
const NOBODY = 65_534

interface Postgres {
  port: number
  url: string
  /** Ends it as a crash would. */
  crash(): Promise<void>
  start(): Promise<void>
}

async function program(name: string): Promise<string> {
  const [newest] = (await readdir(DEBIAN_HOME).catch(() => [])).sort((a, b) => Number(b) - Number(a))
  return newest ? join(DEBIAN_HOME, newest, 'bin', name) : name
}

export async function missingForPostgres(): Promise<string[]> {
  return (await missingCommands([await program('initdb')])).length > 0 ? ['postgresql'] : []
}

export async function query(url: string, text: string): Promise<pg.QueryResultRow[]> {
  const client = new pg.Client(url)
  client.on('error', () => {})
  await client.connect()
  return (await client.query(text).finally(() => client.end())).rows
}

export async function startPostgres(
  sandbox: Sandbox,
  givenPort?: number,
  settings: string[] = [],
): Promise<Postgres> {
  const folder = await sandbox.folder()
  const port = givenPort ?? (await unusedPort())
  // PostgreSQL refuses to run as root.
  const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined
  if (user) await chown(folder, user.uid, user.gid)
  const options = { ...user, cwd: folder }
  const data = ['-D', join(folder, 'data')]
  const setUp = ['--username=longhaul', '--auth=trust', '--encoding=UTF8', '--no-locale', '--no-sync']
  await output(await program('initdb'), [...data, ...setUp], options)

  const url = `postgres://longhaul@127.0.0.1:${port}/postgres`
  const listening = ['-p', String(port), '-h', '127.0.0.1', '-k', '']
  let daemon: Daemon
  const start = async (): Promise<void> => {
    daemon = sandbox.daemon(
      await program('postgres'),
      [...data, ...listening, ...settings],
      options,
      'SIGQUIT',
    )
    await daemon.until(() => query(url, 'SELECT 1'))
  }
  await start()
  return { port, url, start, crash: () => daemon.stop() }
}
