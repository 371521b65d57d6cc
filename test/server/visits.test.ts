/** How requests through a share add up to downloads. */
import { expect, test } from 'vitest'
import { withVisit } from '../../dist/server/shares/visits.js'

const request = (start, end, address = 'home') => ({
  address,
  kind: 'file',
  size: 100,
  spans: [{ start, end }],
  startedAt: 1,
  activeAt: 1,
})

test.each([
  ['ranges in any order complete one download', [request(50, 100), request(0, 50)], [true]],
  ['the same bytes twice complete nothing', [request(0, 50), request(0, 50)], [false]],
  ['a receiver may resume from another address', [request(0, 60), request(60, 100, 'train')], [true]],
  ['two receivers do not add up', [request(50, 100), request(0, 50, 'office')], [false, false]],
  ['starting again is a new download', [request(0, 100), request(0, 1)], [true, false]],
])('%s', (_rule, requests, completed) => {
  const { visits } = requests.reduce(withVisit, { visits: [], older: 0 })
  expect(visits.map(({ completedAt }) => completedAt !== undefined)).toEqual(completed)
})
