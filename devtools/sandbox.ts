/** Throwaway processes and folders for the benchmark, the local cluster and the tests' services. */
import { type ChildProcess, execFile, type SpawnOptions, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmod, mkdtemp, rm } from 'node:fs/promises'
import { type AddressInfo, connect, createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'

const PATH = `${process.env.PATH}:/usr/sbin:/sbin`
const START_TIMEOUT = 120_000
const KEPT_OUTPUT = 4000

export interface Daemon {
  readonly child: ChildProcess
  /** Waits for `check` to hold, and throws with the daemon's output if it ends first. */
  until(check: () => Promise<unknown>): Promise<void>
  stop(signal?: NodeJS.Signals): Promise<void>
}

/** Owns what it starts and makes, and undoes all of it on `close`. */
export class Sandbox {
  readonly #undo: (() => Promise<unknown>)[] = []

  async folder(parent: string = tmpdir()): Promise<string> {
    const path = await mkdtemp(join(parent, 'longhaul-sandbox-'))
    this.#undo.push(() => rm(path, { recursive: true, force: true, maxRetries: 5 }))
    await chmod(path, 0o755)
    return path
  }

  onClose(undo: () => Promise<unknown>): void {
    this.#undo.push(undo)
  }

  /** `lastSignal` is what `close` ends it with. */
  daemon(
    command: string,
    args: string[],
    options: SpawnOptions = {},
    lastSignal: NodeJS.Signals = 'SIGKILL',
  ): Daemon {
    const env = { ...process.env, PATH, ...options.env }
    const child = spawn(command, args, { stdio: ['ignore', 'ignore', 'pipe'], ...options, env })
    let output = ''
    let hasEnded = false
    child.stderr?.on('data', (chunk: Buffer) => {
      output = (output + chunk).slice(-KEPT_OUTPUT)
    })
    const ended = once(child, 'exit')
      .catch((error: Error) => {
        output += error.message
      })
      .then(() => {
        hasEnded = true
      })
    const stop = (signal = lastSignal): Promise<void> => {
      child.kill(signal)
      return ended
    }
    const until = async (check: () => Promise<unknown>): Promise<void> => {
      for (
        const deadline = Date.now() + START_TIMEOUT;
        !(await check().catch(() => false));
        await sleep(10)
      ) {
        if (hasEnded || Date.now() > deadline) throw new Error(`${command} did not come up: ${output}`)
      }
    }
    this.#undo.push(stop)
    return { child, until, stop }
  }

  /** Closes the sandbox on Ctrl-C and SIGTERM, then ends the process. */
  closeOnSignal(): this {
    let isLeaving = false
    // Under npm, one Ctrl-C arrives twice.
    const leave = (): void => {
      if (!isLeaving) void this.close().finally(() => process.exit(130))
      isLeaving = true
    }
    process.on('SIGINT', leave).on('SIGTERM', leave).on('SIGHUP', leave)
    return this
  }

  async close(): Promise<void> {
    for (let undo = this.#undo.pop(); undo; undo = this.#undo.pop()) await undo()
  }
}

export async function output(command: string, args: string[], options: SpawnOptions = {}): Promise<string> {
  const env = { ...process.env, PATH, ...options.env }
  const run = promisify(execFile)
  return (await run(command, args, { ...options, env, encoding: 'utf8', maxBuffer: 2 ** 26 })).stdout
}

export async function missingCommands(commands: string[]): Promise<string[]> {
  const found = await Promise.all(
    commands.map((command) => output('sh', ['-c', 'command -v "$0"', command]).catch(() => '')),
  )
  return commands.filter((_, index) => !found[index])
}

export async function unusedPort(): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address() as AddressInfo
  await once(probe.close(), 'close')
  return port
}

export function accepts(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(Boolean(socket.destroy())))
    socket.on('error', () => resolve(false))
  })
}
