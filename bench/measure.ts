/** Running things and reading their cost from /proc. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import type { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import type { Daemon } from '../devtools/sandbox.js'

const TICKS_A_SECOND = 100

/** Named figures from one run. */
export type Sample = Record<string, number>

export const beside = (name: string): string => fileURLToPath(new URL(name, import.meta.url))

/** The last release with one connection and no history. `npm run test:all` builds it. */
export const RELEASE: string = beside('../../.cache/releases/60a6609/dist/cli/bin.cjs')

function peakIn(status: string): number {
  return Number(/VmHWM:\s*(\d+)/.exec(status)?.[1]) / 1024
}

/** In MiB, since the process started. */
export async function peakMemory({ child }: Daemon): Promise<number> {
  return peakIn(await readFile(`/proc/${child.pid}/status`, 'utf8'))
}

/** With that of its children that have ended. For `self`, only theirs. */
async function cpuSeconds(pid: number | undefined | 'self'): Promise<number> {
  const fields = (await readFile(`/proc/${pid}/stat`, 'utf8')).split(') ')[1]?.split(' ') ?? []
  return (
    fields.slice(pid === 'self' ? 13 : 11, 15).reduce((sum, ticks) => sum + Number(ticks), 0) / TICKS_A_SECOND
  )
}

/** Counts wall time, a server's processor time, and that of the commands run meanwhile. */
export async function stopwatch(
  server?: Daemon,
): Promise<() => Promise<{ seconds: number; serverCpu: number; clientCpu: number }>> {
  const read = (): Promise<number[]> =>
    Promise.all([server ? cpuSeconds(server.child.pid) : 0, cpuSeconds('self')])
  const [serverBefore = 0, clientBefore = 0] = await read()
  const startedAt = performance.now()
  return async () => {
    const seconds = (performance.now() - startedAt) / 1000
    const [serverNow = 0, clientNow = 0] = await read()
    return { seconds, serverCpu: serverNow - serverBefore, clientCpu: clientNow - clientBefore }
  }
}

export async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now()
  await work()
  return (performance.now() - startedAt) / 1000
}

/** Runs a script to its successful end. `shell` wraps it, with `"$@"` standing for the command. */
export async function runNode(
  script: string,
  args: string[],
  shell = 'exec "$@"',
): Promise<{ stdout: string; memory: number }> {
  const command = [process.execPath, '--require', beside('usage.cjs'), script, ...args]
  const child = spawn('bash', ['-o', 'pipefail', '-c', shell, '-', ...command], {
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
  })
  const outputs = Promise.all([1, 2, 3].map((descriptor) => text(child.stdio[descriptor] as Readable)))
  const [[code], [stdout = '', stderr, status = '']] = await Promise.all([once(child, 'close'), outputs])
  if (code !== 0) throw new Error(`${script} ${args.join(' ')} ended with ${code}: ${stderr}`)
  return { stdout, memory: peakIn(status) }
}

export function quantile(values: number[], share: number): number {
  return values.toSorted((a, b) => a - b)[
    Math.min(values.length - 1, Math.floor(values.length * share))
  ] as number
}

/** A measurement of the wrong outcome is worth nothing. */
export function insist(actual: unknown, expected: unknown, what: string): void {
  if (actual !== expected) throw new Error(`${what} is ${actual}, not ${expected}.`)
}
