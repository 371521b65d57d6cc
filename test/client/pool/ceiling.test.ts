import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { Ceiling } from '../../../dist/client/pool/ceiling.js'

beforeEach(() => void vi.useFakeTimers({ toFake: ['performance'] }))
afterEach(() => void vi.useRealTimers())

function after(seconds, ceiling) {
  vi.advanceTimersByTime(seconds * 1000)
  return ceiling.value
}

function refuseAll(ceiling, count) {
  for (let working = count - 1; working >= 0; working--) ceiling.lowerTo(working)
}

test('a limit that is met again is tried ever more rarely', () => {
  const ceiling = new Ceiling()
  for (const respite of [5, 15, 45, 120, 120]) {
    ceiling.lowerTo(10)
    expect(after(respite - 0.1, ceiling)).toBe(8)
    expect(after(1.6, ceiling)).toBe(16)
  }
})

test('an outage is no limit', () => {
  const ceiling = new Ceiling()
  refuseAll(ceiling, 64)
  expect(after(1.9, ceiling)).toBe(1)
  expect(after(0.2, ceiling)).toBe(Number.POSITIVE_INFINITY)
})

test('nor is one whose refusals take a while to reach every connection', () => {
  const ceiling = new Ceiling()
  for (let working = 33; working >= 0; working--) {
    ceiling.lowerTo(working)
    after(0.1, ceiling)
  }
  expect(after(2, ceiling)).toBe(Number.POSITIVE_INFINITY)
})

test('an outage neither lifts nor lowers a limit that is known', () => {
  const ceiling = new Ceiling()
  ceiling.lowerTo(10)
  after(6, ceiling)
  ceiling.lowerTo(10)
  after(3, ceiling)
  refuseAll(ceiling, 8)
  expect(ceiling.value).toBe(1)
  expect(after(2.1, ceiling)).toBe(8)
  expect(after(9, ceiling)).toBe(8)
})
