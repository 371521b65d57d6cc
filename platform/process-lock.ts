/**
 * One process at a time, without native code or hard links.
 *
 * The lock is a directory. A contender adds a file named for itself, then looks for living others, so
 * two can never both win. A process on this machine is looked up by id and start time. One elsewhere,
 * or in another container, is alive if it keeps writing to its file. A holder that was paused may so have
 * been taken for dead, which is why it calls `confirm` before each change.
 */
import { createHash, randomBytes } from 'node:crypto'
import { mkdir, readdir, readFile, readlink, rename, rm, rmdir, writeFile } from 'node:fs/promises'
import { hostname } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { withFile } from './durable.js'
import { codeOf, isDiskFull, unlessFull, unlessMissing } from './system-error.js'

const HEARTBEAT = 1000
/** How long one heartbeat proves the lock. It is well short of the silence that loses it. */
const PROVEN_FOR = 2500
const SILENCE_MEANS_DEAD = 4000
const CLAIM = /^([0-9a-f]+)-(\d+)-(\d*)-[0-9a-f]+$/

export class LockHeldError extends Error {}
export class LockLostError extends Error {}

export class ProcessLock {
  readonly #lost = new AbortController()
  readonly #timer = setInterval(() => this.#beat().catch(() => {}), HEARTBEAT).unref()
  #provenAt = clocks()
  #beating: Promise<void> | undefined

  constructor(private readonly path: string) {}

  /** Aborted once the lock is known to be lost. */
  get lost(): AbortSignal {
    return this.#lost.signal
  }

  /** Throws unless the lock is still held. It touches the disk only after a pause. */
  async confirm(): Promise<void> {
    this.lost.throwIfAborted()
    for (
      let beats = 0;
      clocks().some((now, clock) => now - (this.#provenAt[clock] as number) > PROVEN_FOR);
      beats++
    ) {
      if (beats === 5) throw new Error('The disk is too slow for the lock on it to be kept.')
      await this.#beat()
    }
  }

  /** With `keepDirectory`, taking the lock again needs no room on the disk. */
  async release({ keepDirectory = false } = {}): Promise<void> {
    clearInterval(this.#timer)
    await this.#beating?.catch(() => {})
    await rm(this.path, { force: true })
    if (!keepDirectory) await rmdir(join(this.path, '..')).catch(() => {})
  }

  #beat(): Promise<void> {
    const beat = async (): Promise<void> => {
      const startedAt = clocks()
      try {
        await withFile(this.path, 'r+', async (file) => {
          // A share may cache times for long, but reads content afresh. A full disk takes only the time.
          await file.write(String(Date.now()), 0).catch(unlessFull(() => file.utimes(new Date(), new Date())))
        })
        // Still there after the write, so whoever takes it away from now on sees that write first.
        await withFile(this.path, 'r', async () => {})
        this.#provenAt = startedAt
      } catch (error) {
        if (['ENOENT', 'ESTALE'].includes(codeOf(error) ?? ''))
          this.#lost.abort(new LockLostError('its lock was taken over or removed'))
        throw this.lost.reason ?? error
      } finally {
        this.#beating = undefined
      }
    }
    this.#beating ??= beat()
    return this.#beating
  }
}

/** One clock may be set back, and the other may stand still while the machine sleeps. */
function clocks(): number[] {
  return [Date.now(), performance.now()]
}

let identity: Promise<{ machine: string; started: string }> | undefined

/** The directory's parent must exist. */
export async function lockProcess(directory: string): Promise<ProcessLock> {
  identity ??= identify()
  const { machine, started } = await identity
  const own = `${machine}-${process.pid}-${started}-${randomBytes(4).toString('hex')}`
  for (let attempt = 1; ; attempt++) {
    await claim(directory, join(directory, own))
    const lock = new ProcessLock(join(directory, own))
    const holder = await findHolder(directory, own, machine).catch(async (error: unknown) => {
      await lock.release()
      throw error
    })
    if (!holder) return lock
    await lock.release()
    // Two that arrive together both step back, so each tries again after a random pause.
    if (attempt === 3) throw new LockHeldError(holder)
    await sleep(Math.random() * 80)
  }
}

async function claim(directory: string, path: string): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    await mkdir(directory).catch((error: unknown) => {
      if (codeOf(error) !== 'EEXIST') throw error
    })
    try {
      // As long as it will ever be, since a share may cache its length too.
      return await writeFile(path, String(Date.now()))
    } catch (error) {
      if (isDiskFull(error)) return writeFile(path, '')
      // A leaving holder may remove the directory between the two steps.
      if (codeOf(error) !== 'ENOENT' || attempt === 10) throw error
    }
  }
}

async function findHolder(directory: string, own: string, ownMachine: string): Promise<string | undefined> {
  for (const name of await readdir(directory)) {
    const [, machine, pid, started] = CLAIM.exec(name) ?? []
    if (name === own || !pid) continue
    const path = join(directory, name)
    const isHere = machine === ownMachine
    const isAlive =
      isHere && started ? (await startTime(pid)) === started : (!isHere || exists(pid)) && (await beats(path))
    if (isAlive) return isHere ? `process ${pid}` : 'a process in another container or on another machine'
    await rm(path, { force: true })
  }
  return undefined
}

/** Watches a claim, and takes it away if it stays silent. */
async function beats(path: string): Promise<boolean> {
  const pulse = (of: string): Promise<string | undefined> =>
    unlessMissing(
      withFile(of, 'r', async (file) => `${await file.readFile()} ${(await file.stat()).mtimeMs}`),
    )
  const first = await pulse(path)
  for (let waited = 0; waited < SILENCE_MEANS_DEAD; waited += 100) {
    const latest = await pulse(path)
    if (latest === undefined) return false
    if (latest !== first) return true
    await sleep(100)
  }
  // Its holder may wake at this very moment. Then either we see its write, or it misses its file.
  const taken = `${path}.taken`
  await unlessMissing(rename(path, taken))
  const hasWoken = ((await pulse(taken)) ?? first) !== first
  await (hasWoken ? rename(taken, path) : rm(taken, { force: true }))
  return hasWoken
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
