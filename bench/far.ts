/** Measuring across a path that TCP feels. This process and its servers are at the far end, in a namespace of their own. */

import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { CHROMIUM, pathOf } from '../devtools/browsers.js'
import { BIN, type Started, startLonghaul } from '../devtools/longhaul.js'
import { FAR_ADDRESS, openPath, type Path, type Shape } from '../devtools/path.js'
import { accepts, output, unusedPort } from '../devtools/sandbox.js'
import { MiB } from '../protocol/wire.js'
import type { Bench } from './context.js'
import { runNode } from './measure.js'

/** About how long each transfer takes. */
export const SECONDS = 20
/** How much of a full packet is payload. */
const PAYLOAD = 1448 / 1500

export const CLEAN: Shape = { roundTrip: 100, loss: 0, mbit: 500 }
export const LOSSY: Shape = { roundTrip: 100, loss: 0.1, mbit: 500 }
export const BAD: Shape = { roundTrip: 150, loss: 1, mbit: 100 }

export function nameOf({ roundTrip, loss, mbit }: Shape): string {
  return `${roundTrip} ms, ${loss ? `${loss}%` : 'no'} loss, ${mbit} Mbit/s`
}

/** A file that takes about `SECONDS` at this rate. */
export function sizeFor(mbit: number): number {
  return Math.round((mbit * 1e6 * 0.92 * SECONDS) / 8 / MiB) * MiB
}

export function mbitOf(bytes: number, seconds: number): number {
  return (bytes * 8) / 1e6 / seconds
}

export class Far {
  private constructor(
    private readonly bench: Bench,
    readonly path: Path,
  ) {}

  static async open(bench: Bench): Promise<Far> {
    return new Far(bench, await openPath(bench.sandbox, CLEAN, process.pid))
  }

  /** A new server with a new directory, unless `storage` says otherwise. Its `url` is the one across the path. */
  async longhaul(bin: string = BIN, storage?: string[]): Promise<Started & { dir: string }> {
    const { sandbox, folder } = this.bench
    const dir = await sandbox.folder(folder)
    const server = await startLonghaul(
      sandbox,
      [...(storage ?? ['--dir', dir]), '--host', '0.0.0.0', '--open'],
      undefined,
      bin,
    )
    return { ...server, dir, url: `http://${FAR_ADDRESS}:${server.port}` }
  }

  /** Runs the command at the near end. `shell` wraps it, with `"$@"` standing for the command. */
  async command(
    args: string[],
    { shell = '"$@"', bin = BIN } = {},
  ): Promise<{ stdout: string; memory: number; seconds: number }> {
    const startedAt = performance.now()
    const run = await runNode(bin, args, shell.replace('"$@"', `${this.path.near.join(' ')} "$@"`))
    return { ...run, seconds: (performance.now() - startedAt) / 1000 }
  }

  /** The path of a program that runs Chromium at the near end. */
  async chromium(): Promise<string> {
    const path = this.inFolder('chromium')
    const script = `#!/bin/sh\nexec ${this.path.near.join(' ')} '${await pathOf(CHROMIUM)}' "$@"\n`
    await writeFile(path, script, { mode: 0o755 })
    return path
  }

  /** In Mbit/s: what iperf3 carries. */
  async capacity(connections = 64): Promise<number> {
    const port = await unusedPort()
    const server = this.bench.sandbox.daemon('iperf3', ['-s', '-p', String(port)])
    await server.until(() => accepts(port))
    const [command = '', ...args] = this.path.near
    const options = [
      '-c',
      FAR_ADDRESS,
      '-p',
      String(port),
      '-P',
      String(connections),
      '-t',
      String(SECONDS),
      '-J',
    ]
    const report = JSON.parse(await output(command, [...args, 'iperf3', ...options]))
    await server.stop()
    return report.end.sum_received.bits_per_second / 1e6
  }

  /** In Mbit/s. A peer that is not done after `SECONDS` is stopped, and credited with all that has crossed the path. */
  async peer(command: string[]): Promise<number> {
    const [program = '', ...args] = [...this.path.near, ...command]
    const before = await this.carried()
    const startedAt = performance.now()
    const { child, stop } = this.bench.sandbox.daemon(program, args, {}, 'SIGTERM')
    while (child.exitCode === null && performance.now() - startedAt < SECONDS * 1000) await sleep(20)
    if (child.exitCode) throw new Error(`${command.join(' ')} ended with ${child.exitCode}.`)
    const seconds = (performance.now() - startedAt) / 1000
    const bytes = Math.max(...(await this.carried()).map((now, end) => now - (before[end] as number)))
    await stop()
    // What it has left in its sockets still has to drain.
    await sleep(3000)
    return mbitOf(bytes, seconds)
  }

  /** The payload that has arrived so far, at the far end and at the near one. */
  async carried(): Promise<number[]> {
    const [command = '', ...args] = this.path.near
    const tables = [
      await readFile('/proc/self/net/dev', 'utf8'),
      await output(command, [...args, 'cat', '/proc/net/dev']),
    ]
    return tables.map((table) => PAYLOAD * Number(/wire0:\s*(\d+)/.exec(table)?.[1]))
  }

  /** How many connections the near end has open to `port`. */
  async connectionsTo(port: number): Promise<number> {
    return (await output('ss', ['-Htn', 'state', 'established', `sport = :${port}`]))
      .split('\n')
      .filter(Boolean).length
  }

  inFolder(name: string): string {
    return join(this.bench.folder, name)
  }
}
