import { expect, test } from 'vitest'
import { Governor, periodOf } from '../../../dist/client/pool/governor.js'

const MBIT = 125

/**
 * Runs the rule on a model: each connection offers `each` Mbit/s, and what the link cannot carry waits in its queue.
 * With `others`, that many flows of other people keep the queue full, and all share the link evenly.
 * `pathAt` gives the path at each second. Returns every step's size and share of the link.
 */
function simulate(pathAt, seconds, first = 8) {
  const governor = new Governor(0, first, 1, 128)
  const steps = []
  for (let now = 0; now < seconds * 1000; ) {
    const {
      roundTrip,
      mbit,
      each,
      queue = roundTrip,
      detour = 0,
      isBusy = true,
      others = 0,
    } = pathAt(now / 1000)
    const { size } = governor
    now += Math.max(200, 3 * roundTrip)
    const share = Math.min(size / (size + others), (size * each) / mbit)
    steps.push({ at: now / 1000, size, share, rate: MBIT * mbit * share })
    const recent = steps.filter(({ at }) => at * 1000 > now - periodOf(roundTrip))
    const rate = recent.reduce((sum, step) => sum + step.rate, 0) / recent.length
    const queued = others ? queue : Math.min(queue, Math.max(0, (size * each) / mbit - 1) * roundTrip)
    const delay = roundTrip + detour + queued
    governor.step({ now, rate, roundTrip, delay, isBusy, isShrinking: false })
  }
  return steps
}

const from = (steps, second) => steps.filter(({ at }) => at > second)
const mean = (steps, field) => steps.reduce((sum, step) => sum + step[field], 0) / steps.length
const median = (steps) => steps.map(({ size }) => size).sort((a, b) => a - b)[steps.length >> 1]

const PATHS = [20, 60, 100, 250].flatMap((roundTrip) =>
  [1, 3, 20, 70, 110].flatMap((needed) => [roundTrip, 0].map((queue) => ({ roundTrip, needed, queue }))),
)

test.each(PATHS)(
  'it fills a link that takes $needed at $roundTrip ms with a queue of $queue, and stays near that',
  ({ needed, ...path }) => {
    const steps = from(
      simulate(() => ({ ...path, mbit: 100, each: needed === 1 ? 300 : 100 / needed }), 120),
      30,
    )
    expect(mean(steps, 'share')).toBeGreaterThan(0.9)
    expect(median(steps)).toBeLessThanOrEqual(Math.max(3, 2 * needed))
  },
)

test('it reaches a hundred connections within twenty round trips', () => {
  expect(
    from(
      simulate(() => ({ roundTrip: 150, mbit: 100, each: 1 }), 4),
      3,
    )[0].share,
  ).toBe(1)
})

test('it gives way when the link narrows, and is back within five seconds of its return', () => {
  const steps = simulate(
    (second) => ({ roundTrip: 100, each: 6, mbit: second > 10 && second < 20 ? 50 : 500 }),
    30,
  )
  expect(from(steps, 18)[0].size).toBeLessThan(16)
  expect(mean(from(steps, 25), 'share')).toBeGreaterThan(0.9)
})

test('it grows again when what held the rate down has passed', () => {
  const steps = simulate(
    (second) => ({ roundTrip: 100, queue: 0, each: 6, mbit: second < 8 ? 150 : 500 }),
    60,
  )
  expect(mean(from(steps, 45), 'share')).toBeGreaterThan(0.85)
})

test('a route that has become longer is taken for a queue only for a while', () => {
  const steps = simulate(
    (second) => ({ roundTrip: 100, each: 6, mbit: 300, detour: second > 10 ? 80 : 0 }),
    90,
  )
  expect(Math.min(...from(steps, 10).map(({ share }) => share))).toBeGreaterThan(0.3)
  expect(mean(from(steps, 20), 'share')).toBeGreaterThan(0.9)
})

test('so is one that has become longer and worse under a single connection', () => {
  const pathAt = (second) => ({
    roundTrip: 100,
    mbit: 50,
    each: second > 20 ? 2 : 200,
    detour: second > 20 ? 200 : 0,
  })
  const steps = simulate(pathAt, 90)
  expect(from(steps, 19)[0].size).toBe(1)
  expect(mean(from(steps, 60), 'share')).toBeGreaterThan(0.9)
})

test.each([1, 2, 4, 8, 20])(
  'beside %i flows that keep the link full, it takes a few connections, or fewer than they',
  (others) => {
    const pathAt = (second) => ({ roundTrip: 100, mbit: 100, each: 25, others: second > 10 ? others : 0 })
    expect(mean(from(simulate(pathAt, 600), 60), 'size')).toBeLessThan(Math.max(4, others))
  },
)

test('it stays that small where their queue rises and falls', () => {
  const pathAt = (second) => ({
    roundTrip: 100,
    mbit: 100,
    each: 25,
    ...(second > 10 && { others: 4, queue: 100 + 8 * (second % 5) }),
  })
  expect(mean(from(simulate(pathAt, 600), 60), 'size')).toBeLessThan(4)
})

test('it does not grow while its connections lack work', () => {
  expect(simulate(() => ({ roundTrip: 100, mbit: 500, each: 5, isBusy: false }), 30).at(-1).size).toBe(8)
})

test('on a short path it never tries a second connection beside a fast one, and seldom where that gains nothing', () => {
  const sizesAt = (mbit) =>
    simulate(() => ({ roundTrip: 0, mbit, each: mbit }), 300, 1).map(({ size }) => size)
  expect(Math.max(...sizesAt(2000))).toBe(1)
  expect(Math.max(...sizesAt(100))).toBe(2)
  expect(sizesAt(100).filter((size) => size > 1).length).toBeLessThan(sizesAt(100).length / 40)
})

test('on a short path it grows where each connection is limited', () => {
  expect(
    mean(
      from(
        simulate(() => ({ roundTrip: 0, mbit: 400, each: 50 }), 60, 1),
        10,
      ),
      'share',
    ),
  ).toBe(1)
})
