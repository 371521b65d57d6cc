/** Saves off the page's thread. It takes one order, and then `pause`, and reports its state as it goes. */
import { explain, WatchedCall } from '../call.js'
import type { Order, SaveState } from './messages.js'
import { Saving } from './saving.js'
import { FetchTransport } from './transport.js'

const REPORT = 250
/** A cut that is over sooner is not worth a word. */
const BRIEF = 500
const TROUBLES: Record<string, string> = {
  QuotaExceededError: 'The disk is full. Make room, and resume.',
  NotAllowedError: 'The browser may no longer write into that folder.',
  NotFoundError: 'That folder is gone. Choose another.',
}

const stop = new AbortController()

async function save(order: Order): Promise<void> {
  const terms = {
    root: new URL(order.root),
    transport: new FetchTransport(order.root),
    retryFor: Number.POSITIVE_INFINITY,
  }
  const call = new WatchedCall(terms, stop.signal)
  const saving = new Saving(call, order)
  const report = (more: Partial<SaveState>): void =>
    postMessage({ ...saving.state, ...more } satisfies SaveState)
  const timer = setInterval(() => {
    const { failure } = call.trouble
    report({ trouble: failure && Date.now() - failure.since > BRIEF ? failure.message : undefined })
  }, REPORT)
  const outcome = await navigator.locks.request(
    `longhaul save ${order.root}`,
    { ifAvailable: true },
    async (lock): Promise<Partial<SaveState>> => {
      try {
        if (!lock) throw new Error('Another tab is saving from this link.')
        await saving.run()
        return { stage: 'ended' }
      } catch (error) {
        return stop.signal.aborted
          ? { stage: 'paused' }
          : { stage: 'stopped', trouble: TROUBLES[(error as Error).name] ?? explain(error) }
      }
    },
  )
  clearInterval(timer)
  report(outcome)
}

addEventListener('message', ({ data }: MessageEvent<Order | 'pause'>) =>
  data === 'pause' ? stop.abort() : void save(data),
)
// Messages that came while the hashes were being compiled would have been lost.
postMessage('ready')
