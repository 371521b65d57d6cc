/**
 * Content that a command reported as stored comes back, now or as of its time, unless somebody removed it for good or a
 * command names it as damaged. MODEL_HISTORIES says how many histories to run, and MODEL_SEED the first one's seed.
 */
import { describe, expect, test } from 'vitest'
import { serverWithClock } from '../support/clock'
import { tempDir } from '../support/files'
import { hookReceiver } from '../support/http'
import { describeOnce } from '../support/once'
import { TODAY, useRelease } from '../support/release'
import { isOnS3 } from '../support/shared-storage'
import { History, renamed } from './history'

const FIRST = Number(process.env.MODEL_SEED ?? 1)
const COUNT = Number(process.env.MODEL_HISTORIES ?? (isOnS3 ? 6 : 20))
/** Histories share a server, each under a folder of its own. Every second server has a hook that renames. */
const ON_A_SERVER = isOnS3 ? 3 : 10

async function runHistories(version, seeds, hasHook, hasHistory = true, owesGuests = true) {
  const hook = await hookReceiver(({ Type, Event }) => {
    const given = Event.Upload.MetaData
    if (Type === 'pre-create')
      return { ChangeFileInfo: { MetaData: { ...given, filename: renamed(given.filename) } } }
  })
  const args = ['--expire-finished', '200d', '--log-level', 'error']
  if (hasHook) args.push('--hooks-http', hook.url)
  const server = await serverWithClock(args, { bin: version.bin, users: { alice: [] } })
  const { Client } = await version.load('client/index.js')
  const world = { server, Client, home: await tempDir(), hasHook, hasHistory, owesGuests }
  for (const seed of seeds) await new History(seed, world).run()
}

const groups = []
for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
  const number = Math.floor((seed - 1) / ON_A_SERVER)
  if (groups.at(-1)?.number !== number) groups.push({ number, seeds: [] })
  groups.at(-1).seeds.push(seed)
}

describe('random histories', () => {
  test.for(groups)('from $seeds.0', { timeout: 300_000 }, ({ number, seeds }) =>
    runHistories(TODAY, seeds, number % 2 === 1),
  )
})

// The check can fail: the last release without history breaks it, even when it is asked only about the present.
describeOnce('on release 60a6609', () => {
  const release = useRelease('60a6609')

  test.for([
    ['a clock that was ahead brings old content back', 1, false, /h1\/d\/y is \w+, not/],
    ['a mirror deletes the file that a hook has renamed', 8, true, /h8\/r.final is missing/],
    ['a file whose record is lost goes unnoticed', 13, false, /does not call h13\/d\/y damaged/],
    ["the owner's file hides a guest's", 8, true, /h8\/a is \w+, not .*invite/s, true],
  ])('%s', async ([_what, seed, hasHook, fault, owesGuests = false]) => {
    await expect(runHistories(release, [seed], hasHook, false, owesGuests)).rejects.toThrow(fault)
  })
})
