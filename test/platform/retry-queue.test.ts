import { setImmediate as nextTurn } from 'node:timers/promises'
import { expect, onTestFinished, test, vi } from 'vitest'
import { RetryQueue } from '../../dist/platform/retry-queue.js'

const queueWith = (onFailure = () => {}, signal = new AbortController().signal) =>
  new RetryQueue(signal, { atOnce: 3, perLane: 2, longestWait: 1000, onFailure })

test("work that never ends leaves room for another sender's, and is not started twice", async () => {
  const queue = queueWith()
  const started = []
  for (const id of ['a1', 'a1', 'a2', 'a3', 'b1'])
    queue.add(id, id[0], () => new Promise(() => started.push(id)))
  await nextTurn()
  expect(started).toEqual(['a1', 'a2', 'b1'])
})

test('the wait after a failure doubles up to its limit, and its error holds only until the next try', async () => {
  const clock = vi.spyOn(performance, 'now')
  onTestFinished(() => clock.mockRestore())
  const failedAt = []
  const queue = queueWith(() => void failedAt.push(performance.now()))
  for (const now of [0, 300, 500, 1200, 1500, 2200, 2500]) {
    clock.mockReturnValue(now)
    queue.add('id', '', () => Promise.reject(new Error('down')))
    await queue.emptied()
  }
  expect(failedAt).toEqual([0, 500, 1500, 2500])
  expect(queue.lastError('id').message).toBe('down')
  clock.mockReturnValue(3500)
  void queue.runNow('id', () => new Promise(() => {}))
  expect(queue.lastError('id')).toBeUndefined()
})

test('nothing starts once the server is closing', async () => {
  const task = vi.fn()
  const queue = queueWith(undefined, AbortSignal.abort())
  queue.add('id', '', task)
  await queue.emptied()
  expect(task).not.toHaveBeenCalled()
})
