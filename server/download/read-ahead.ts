import { markHandled } from '../../platform/concurrency.js'
import { cooperate } from '../../platform/cooperate.js'
import { Problem } from '../../protocol/problems.js'
import type { Span } from '../../protocol/wire.js'
import type { Reader } from '../../storage/store.js'
import type { Party } from '../fairness/party.js'
import { Buffers } from './buffers.js'

interface Filled {
  buffer: Buffer
  bytes: Buffer
  /** Where the bytes end in the file. */
  end: number
}

interface Channel {
  destroyed: boolean
}

export function checkOpen(channel: Channel): void {
  if (channel.destroyed) throw clientGone()
}

export function clientGone(): Problem {
  return new Problem('request_interrupted', 'The client went away.')
}

/** Reads the next buffer while the last is on `channel`. Each is used again once the next has been asked for. */
export async function* readAhead(
  reader: Reader,
  spans: Span[],
  channel: Channel,
  party: Party,
): AsyncGenerator<Filled> {
  const buffers = new Buffers(party)
  function* lend(filled: Filled): Generator<Filled> {
    checkOpen(channel)
    yield filled
    // A closed socket does not say when it has finished with a buffer.
    if (!channel.destroyed) buffers.giveBack(filled.buffer)
  }
  let last: Filled | undefined
  let reading: Promise<void> | undefined
  try {
    for (const { start, end } of spans) {
      for (let position = start; position < end; ) {
        if (last && buffers.areScarce) {
          yield* lend(last)
          last = undefined
        }
        // A short answer is one piece of work, for which its request has had a turn already.
        if (reading) await cooperate()
        const buffer = buffers.borrow(end - position)
        const bytes = buffer.subarray(0, end - position)
        reading = markHandled(reader.read(bytes, position, end))
        if (last) yield* lend(last)
        await reading
        position += bytes.length
        last = { buffer, bytes, end: position }
      }
    }
    if (last) yield* lend(last)
  } finally {
    buffers.close()
    // The caller closes the reader next.
    await reading?.catch(() => {})
  }
}
