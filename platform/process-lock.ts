/**
 * One process at a time, without native code or hard links.
 *
 * The lock is a directory. A contender adds a file named for itself, then looks for living others, so
 * two can never both win. A process on this machine is looked up by id and start time. One elsewhere,
 * or in another container, is alive if it keeps touching its file.
 */
import { createHash, randomBytes } from 'node:crypto'
import { mkdir, readdir, readFile, readlink, rm, rmdir, stat, utimes, writeFile } from 'node:fs/promises'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf, unlessMissing } from './system-error.js'

const HEARTBEAT = 1000
const SILENCE_MEANS_DEAD = 4000
const CLAIM = /^([0-9a-f]+)-(\d+)-(\d*)-[0-9a-f]+$/

export class LockHeldError extends Error {}

export interface ProcessLock {
  release(): Promise<void>
}

let identity: Promise<{ machine: string; started: string }> | undefined

export async function lockProcess(directory: string): Promise<ProcessLock> {
  identity ??= identify()
  const { machine, started } = await identity
  const own = `${machine}-${process.pid}-${started}-${randomBytes(4).toString('hex')}`
  const path = join(directory, own)
  for (let attempt = 1; ; attempt++) {
    await claim(directory, path)
    const heartbeat = setInterval(
      () => utimes(path, new Date(), new Date()).catch(() => {}),
      HEARTBEAT,
    ).unref()
    const release = async (): Promise<void> => {
      clearInterval(heartbeat)
      await rm(path, { force: true })
      await rmdir(directory).catch(() => {})
    }
    const holder = await findHolder(directory, own, machine)
    if (!holder) return { release }
    await release()
    // Two that arrive together both step back, so each tries again after a random pause.
    if (attempt === 3) throw new LockHeldError(holder)
    await sleep(Math.random() * 80)
  }
}

async function claim(directory: string, path: string): Promise<void> {
  // A leaving holder may remove the directory between the two steps.
  do await mkdir(directory, { recursive: true })
  while (!(await unlessMissing(writeFile(path, '').then(() => true))))
}

async function findHolder(directory: string, own: string, ownMachine: string): Promise<string | undefined> {
  for (const name of await readdir(directory)) {
    const [, machine, pid, started] = CLAIM.exec(name) ?? []
    if (name === own || !pid) continue
    const path = join(directory, name)
    const isHere = machine === ownMachine
    if (
      isHere && started ? (await startTime(pid)) === started : (!isHere || exists(pid)) && (await beats(path))
    ) {
      return isHere ? `process ${pid}` : 'a process in another container or on another machine'
    }
    await rm(path, { force: true })
  }
  return undefined
}

async function beats(path: string): Promise<boolean> {
  const touched = async (): Promise<number | undefined> => (await unlessMissing(stat(path)))?.mtimeMs
  const first = await touched()
  for (let waited = 0; waited < SILENCE_MEANS_DEAD; waited += 100) {
    const latest = await touched()
    if (latest === undefined) return false
    if (latest !== first) return true
    await sleep(100)
  }
  return false
}

function exists(pid: string): boolean {
  try {
    return process.kill(Number(pid), 0)
  } catch (error) {
    return codeOf(error) === 'EPERM'
  }
}

/** Tells a process from a later one with the same id. Empty for a dead one, and where there is no /proc. */
async function startTime(pid: string): Promise<string> {
  const status = await readFile(`/proc/${pid}/stat`, 'utf8').catch(() => '')
  const fields = status.slice(status.lastIndexOf(')') + 2).split(' ')
  return fields[0] === 'Z' ? '' : (fields[19] ?? '')
}

async function identify(): Promise<{ machine: string; started: string }> {
  const [boot, namespace, started] = await Promise.all([
    readFile('/proc/sys/kernel/random/boot_id', 'utf8').catch(() => ''),
    readlink('/proc/self/ns/pid').catch(() => ''),
    startTime(String(process.pid)),
  ])
  const machine = createHash('sha256').update(`${hostname()} ${boot} ${namespace}`).digest('hex').slice(0, 12)
  return { machine, started }
}
