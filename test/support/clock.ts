import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { tempDir } from './files'
import { ROOT, until } from './processes'
import { startServer } from './server'

export const HOUR = 60 * 60_000
export const DAY = 24 * HOUR

/** A server whose clock the test can set, while it runs or between starts. */
export async function serverWithClock(args = [], options = {}) {
  const file = join(await tempDir(), 'clock')
  await writeFile(file, '0')
  const env = { CLOCK_FILE: file, NODE_OPTIONS: `--require ${ROOT}test/support/shifted-clock.cjs` }
  const server = await startServer(args, { ...options, env })
  let shift = 0
  return Object.assign(server, {
    now: () => Date.now() + shift,
    async moveClock(by) {
      shift += by
      await writeFile(file, String(shift))
      const { process: running } = server
      if (running.code !== undefined) return
      const said = running.stderr.length
      running.child.kill('SIGUSR2')
      await until(() => running.stderr.includes('the clock is set', said))
    },
    /** A time by the server's clock that is after all that has happened, and before all that will. */
    async moment() {
      await sleep(2)
      const time = this.now()
      await sleep(2)
      return time
    },
  })
}
