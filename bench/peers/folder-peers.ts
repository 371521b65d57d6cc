/** rsync as a daemon, and rclone with its own SFTP server (its WebDAV client waits 10 ms between requests). `sync` follows each copy. */
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { accepts, type Daemon, output, unusedPort } from '../../devtools/sandbox.js'
import type { Bench } from '../context.js'

/** Moves a local folder to a name on its server and back, through whatever listens on `port`. */
export interface Mover {
  port: number
  /** Comes before each run, and is not timed. */
  prepare?(name: string): Promise<void>
  up(port: number, folder: string, name: string): Promise<unknown>
  down(port: number, name: string, folder: string): Promise<unknown>
}

export async function startRsync(
  bench: Bench,
  address = '127.0.0.1',
): Promise<Mover & { dir: string; daemon: Daemon }> {
  const dir = await bench.sandbox.folder(bench.folder)
  const port = await unusedPort()
  const config = join(bench.folder, `rsyncd-${port}.conf`)
  const identity = process.getuid?.() === 0 ? ['uid = 0', 'gid = 0'] : []
  const settings = [
    'use chroot = no',
    'munge symlinks = no',
    'reverse lookup = no',
    'log file = /dev/null',
    ...identity,
  ]
  await writeFile(config, [...settings, '[files]', `path = ${dir}`, 'read only = no', ''].join('\n'))
  const daemon = bench.sandbox.daemon('rsync', [
    '--daemon',
    '--no-detach',
    `--address=${address}`,
    `--port=${port}`,
    `--config=${config}`,
  ])
  await daemon.until(() => accepts(port))
  const remote = (through: number, name: string): string => `rsync://127.0.0.1:${through}/files/${name}`
  const copy = (from: string, to: string): Promise<void> =>
    output('rsync', ['-a', `${from}/`, to]).then(() => bench.flush())
  return {
    dir,
    daemon,
    port,
    up: (through, folder, name) => copy(folder, remote(through, name)),
    down: (through, name, folder) => copy(remote(through, name), folder),
  }
}

export async function startRclone(bench: Bench): Promise<Mover> {
  const dir = await bench.sandbox.folder(bench.folder)
  const port = await unusedPort()
  const common = ['--config', '/dev/null', '--cache-dir', await bench.sandbox.folder(bench.folder), '--quiet']
  const serve = ['serve', 'sftp', dir, '--addr', `127.0.0.1:${port}`, '--user', 'bench', '--pass', 'bench']
  await bench.sandbox.daemon('rclone', [...serve, ...common]).until(() => accepts(port))
  const password = (await output('rclone', ['obscure', 'bench'])).trim()
  const remote = [
    '--sftp-host',
    '127.0.0.1',
    '--sftp-user',
    'bench',
    '--sftp-pass',
    password,
    '--sftp-disable-hashcheck',
  ]
  const tuned = ['--transfers', '32', '--checkers', '32', '--skip-links', ...remote, ...common]
  const copy = (through: number, from: string, to: string): Promise<void> =>
    output('rclone', ['copy', from, to, '--sftp-port', String(through), ...tuned]).then(() => bench.flush())
  return {
    port,
    up: (through, folder, name) => copy(through, folder, `:sftp:${name}`),
    down: (through, name, folder) => copy(through, `:sftp:${name}`, folder),
  }
}
