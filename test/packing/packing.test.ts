import fc from 'fast-check'
import { expect, test, vi } from 'vitest'
import { BaseIndex } from '../../dist/client/delta/base-index.js'
import { Delta } from '../../dist/client/delta/delta.js'
import { inOrder } from '../../dist/client/delta/pages.js'
import { Compression } from '../../dist/client/transfer/compression.js'
import { cutPage } from '../../dist/packing/chunker.js'
import { BadFrame } from '../../dist/packing/frames.js'
import { pack, packWhole } from '../../dist/packing/pack.js'
import { unpack } from '../../dist/packing/unpack.js'
import { cutOut, inserted, KiB, MiB, noise, prose } from '../support/files'
import { metered } from '../support/metered'
import { startServer } from '../support/server'

const SEED = 20_240
const FILLINGS = [
  noise,
  prose,
  (size) => Buffer.alloc(size),
  (size, seed) => Buffer.alloc(size, noise(700, seed)),
]

const stretch = (longest) =>
  fc.tuple(fc.nat(3), fc.nat(longest), fc.nat(9)).map(([kind, size, seed]) => FILLINGS[kind](size, seed))
/** A base, and what some insertions, deletions, overwrites and moves make of it. */
const pair = (longest) =>
  fc
    .tuple(
      fc.array(stretch(longest), { maxLength: 5 }),
      fc.array(fc.tuple(fc.nat(3), fc.nat(), fc.nat(longest / 2), stretch(longest / 4)), { maxLength: 4 }),
    )
    .map(([stretches, edits]) => {
      const base = Buffer.concat(stretches)
      const edit = (bytes, [kind, place, length, more]) => {
        const at = place % (bytes.length + 1)
        const rest = cutOut(bytes, at, [0, length, more.length, length][kind])
        return kind === 3
          ? inserted(rest, 0, bytes.subarray(at, at + length))
          : inserted(rest, at, kind === 1 ? '' : more)
      }
      return [base, edits.reduce(edit, base)]
    })

const pagesOf = (bytes) => ({
  size: bytes.length,
  at: (from) =>
    cutPage(async (buffer, position) => bytes.copy(buffer, 0, position), {
      from,
      size: bytes.length,
      grain: KiB,
    }),
})

function* piecesOf(bytes, size) {
  for (let start = 0; start < bytes.length; start += size) yield bytes.subarray(start, start + size)
}

async function whole(chunks) {
  const pieces = []
  for await (const chunk of chunks) pieces.push(Buffer.from(chunk))
  return Buffer.concat(pieces)
}

test('frames give back the file, however it is divided into requests and chunks', async () => {
  const sizes = fc.tuple(
    fc.integer({ min: 500, max: 99 * KiB }),
    fc.integer({ min: 500, max: 99 * KiB }),
    fc.integer({ min: 7, max: 9999 }),
  )
  const property = async ([base, file], [room, read, arrival], compress) => {
    const delta = new Delta(
      new BaseIndex(pagesOf(base), 0, file.length),
      inOrder(pagesOf(file), 0, file.length),
    )
    const copy = async function* (from, length) {
      yield base.subarray(from, from + length)
    }
    for (let start = 0; start < file.length; ) {
      const { end, copies } = await delta.match(start, file.length, room)
      expect(
        copies.reduce((left, copied) => left - (copied.end - copied.start), end - start),
      ).toBeLessThanOrEqual(room)
      expect((await delta.match(start, end)).copies).toEqual(copies)
      const body = await whole(pack(piecesOf(file.subarray(start, end), read), start, { compress, copies }))
      const back = await whole(unpack(piecesOf(body, arrival), { most: end - start, copy }))
      expect(back.equals(file.subarray(start, end))).toBe(true)
      start = end
    }
  }
  await fc.assert(fc.asyncProperty(pair(80 * KiB), sizes, fc.constantFrom('on', 'off', 'auto'), property), {
    seed: SEED,
    numRuns: 120,
  })
})

test('a damaged body is refused, or gives no more than it may', async () => {
  const content = Buffer.concat([prose(9 * KiB), Buffer.alloc(32 * KiB), noise(99), Buffer.alloc(32 * KiB)])
  const body = await packWhole(content, 'auto')
  const property = async (place, bits, length) => {
    const damaged = Buffer.from(body.subarray(0, body.length - length))
    damaged[place % damaged.length] ^= bits
    const outcome = await whole(unpack([damaged], { most: content.length })).catch((error) => error)
    expect(outcome instanceof BadFrame || outcome.length <= content.length).toBe(true)
  }
  await fc.assert(fc.asyncProperty(fc.nat(), fc.nat(255), fc.nat(40), property), { seed: SEED, numRuns: 300 })
})

test('through a real server, up and down', async () => {
  const { up, down } = await metered(await startServer())
  let runs = 0
  const property = async ([base, file], connections, compress) => {
    const options = { name: `file${runs++}`, connections, compress }
    await up(base, options)
    await down(await up(file, options), base, options)
  }
  await fc.assert(
    fc.asyncProperty(pair(MiB), fc.constantFrom(1, 1, 2), fc.constantFrom('on', 'off'), property),
    { seed: SEED, numRuns: 15 },
  )
})

test.each([
  ['a slow link', { link: 12, cpu: 200 }, 0.9, 1],
  ['a slow and long link', { link: 12, cpu: 200, roundTrip: 600 }, 0.75, 1],
  ['a fast link', { link: 500, cpu: 200 }, 0, 0],
  ['a fast link after a hiccup', { link: 500, cpu: 200, hiccup: 300 }, 0, 0.02],
  ['a server that is slower than the link', { link: 20, cpu: 200, busy: 0.8 }, 0, 0],
  ['a busy server behind a very slow link', { link: 1, cpu: 200, busy: 0.8 }, 0.9, 1],
  ['a processor slower than the link', { link: 30, cpu: 20 }, 0, 0.1],
])('auto on %s', (_, { link, cpu, hiccup = 0, roundTrip = 5, busy = 0 }, least, most) => {
  let [now, compressed, total] = [0, 0, 0]
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now)
  const idle = vi.spyOn(performance, 'eventLoopUtilization').mockReturnValue({ active: 0 })
  for (const compression = new Compression(); now < 60_000; ) {
    const advice = compression.advise()
    const [tell, isOn] = [compression.watch(advice), advice.compress !== 'off']
    const bytes = Math.min(advice.limit, 256 * MiB)
    const time =
      roundTrip + (total === 0 ? hiccup : 0) + bytes / 1000 / (isOn ? Math.min(cpu, 4 * link) : link)
    now += time
    tell(bytes, { header: () => `busy;dur=${Math.round(busy * time)}` })
    total += bytes
    compressed += isOn ? bytes : 0
  }
  for (const spy of [clock, idle]) spy.mockRestore()
  expect(compressed / total).toBeGreaterThanOrEqual(least)
  expect(compressed / total).toBeLessThanOrEqual(most)
})
