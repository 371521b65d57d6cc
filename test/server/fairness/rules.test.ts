/** The rules by which callers share a budget and a queue. */

import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Semaphore } from '../../../dist/platform/concurrency.js'
import { Budget } from '../../../dist/server/fairness/budget.js'
import { Crowd } from '../../../dist/server/fairness/crowd.js'
import { partyOf } from '../../../dist/server/fairness/party.js'

const user = (name) => partyOf({ user: name }, '10.0.0.1')
const visitor = (id, address = '10.0.0.1') => partyOf({ user: 'owner', link: { id } }, address)

/** Takes claims of 8 until one is refused. */
function fill(budget, partyAt) {
  const claims = []
  for (;;) {
    const claim = budget.open(partyAt(claims.length), () => {})
    if (!claim.take(8)) return claims
    if (claims.push(claim) > 100) return claims
  }
}
const heldBy = (claims) => claims.reduce((sum, { amount }) => sum + amount, 0)

test('a caller who is alone has all of a budget, and gives up half to another', () => {
  const budget = new Budget(64, 8)
  const first = fill(budget, () => user('a'))
  expect(heldBy(first)).toBe(64)
  expect(heldBy(fill(budget, () => user('b')))).toBe(32)
  expect(first.map(({ amount }) => amount)).toEqual([8, 8, 8, 8, 0, 0, 0, 0])
})

test.each([
  ['links', (index) => visitor(`link ${index}`)],
  ['addresses', (index) => visitor('link', `10.0.0.${index}`)],
])('more %s bring a guest no more', (_what, partyAt) => {
  const budget = new Budget(64, 8)
  fill(budget, partyAt)
  expect(heldBy(fill(budget, () => user('owner')))).toBe(32)
})

test('equals do not push each other out, and work that cannot be stopped is left alone', () => {
  const equals = new Budget(64, 8)
  expect(fill(equals, (index) => user(`user ${index}`))).toHaveLength(8)
  const storing = new Budget(64, 8)
  storing.open(user('a')).take(64)
  expect(storing.open(user('b')).take(1)).toBe(false)
})

test('a stalled claim gives way to a party that holds less, however little less', () => {
  const budget = new Budget(64, 8)
  const claims = fill(budget, (index) => user(`user ${index}`))
  claims[3].movedAt -= 6000
  expect(budget.open(user('ninth')).take(1)).toBe(true)
  expect(claims.map(({ amount }) => amount)).toEqual([8, 8, 8, 0, 8, 8, 8, 8])
})

test('among equals, a slow claim that moves is left to finish, and one that drips is not', () => {
  const budget = new Budget(3 * 2 ** 20, 2 ** 20)
  const claims = ['moving', 'dripping', 'sending'].map((name) => budget.open(user(name), () => {}))
  for (const claim of claims) {
    claim.take(2 ** 19)
    claim.movedAt -= 6000
  }
  const [moving, dripping, sending] = claims
  moving.take(2 ** 19)
  dripping.take(1)
  sending.moved(2 ** 16)
  expect(budget.open(user('fourth')).take(2 ** 20 + 1)).toBe(false)
  budget.open(user('fifth')).take(budget.left)
  expect(budget.open(user('sixth')).take(1)).toBe(true)
  expect(claims.map(({ amount }) => amount)).toEqual([2 ** 20, 0, 2 ** 19])
})

test('one group pins half of a budget at most, and the rest of its claims can still be pushed out', async () => {
  const budget = new Budget(64, 8)
  const claims = fill(budget, (index) => visitor(`link ${index}`))
  const pinned = []
  for (const [index, claim] of claims.entries())
    claim.pin(new AbortController().signal).then(() => pinned.push(index))
  await nextTurn()
  expect(pinned).toEqual([0, 1, 2, 3])
  expect(heldBy(fill(budget, () => user('a')))).toBe(32)
})

test('a crowd is divided among users and owners, then links, then addresses', () => {
  const crowd = new Crowd()
  const leaves = [visitor('x', '10.0.0.1'), visitor('x', '10.0.0.2'), visitor('y'), visitor('y')].map(
    (party) => crowd.enter(party),
  )
  expect(crowd.placeOf(user('a'))).toEqual({ count: 0, parts: 2 })
  expect(crowd.placeOf(visitor('x'))).toEqual({ count: 1, parts: 4 })
  expect(crowd.sizeFor(visitor('y'))).toBe(4)
  for (const leave of leaves) leave()
  expect(crowd.placeOf(user('a'))).toEqual({ count: 0, parts: 1 })
})

test('claims never add up to more than the budget, and all of it comes back', () => {
  const parties = [user('a'), user('b'), user(null), visitor('x'), visitor('x', '::1'), visitor('y')]
  const step = fc.tuple(fc.nat(5), fc.nat(20), fc.constantFrom('open', 'grow', 'release'))
  const holds = (steps) => {
    const budget = new Budget(64, 8)
    const claims = []
    for (const [index, amount, action] of steps) {
      if (action === 'open') claims.push(budget.open(parties[index], () => {}))
      const claim = action === 'open' ? claims.at(-1) : claims[amount % claims.length]
      if (action === 'release') claim?.release()
      else claim?.take(amount)
      expect(budget.left).toBeGreaterThanOrEqual(0)
      expect(budget.left + heldBy(claims)).toBe(64)
    }
  }
  fc.assert(fc.property(fc.array(step, { maxLength: 80, size: 'max' }), holds), { seed: 1 })
})

test('lanes take turns at a semaphore', async () => {
  const semaphore = new Semaphore(1)
  const order = []
  const run = (name) => semaphore.run(async () => order.push(name), name[0])
  await Promise.all(['a1', 'a2', 'a3', 'b1', 'b2', 'c1'].map(run))
  expect(order).toEqual(['a1', 'b1', 'c1', 'a2', 'b2', 'a3'])
})
