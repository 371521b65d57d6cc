import { markHandled } from '../../platform/concurrency.js'
import { cooperate } from '../../platform/cooperate.js'
import type { Span } from '../../protocol/wire.js'
import type { Reader } from '../../storage/store.js'
import { Buffers } from './buffers.js'

interface Filled {
  buffer: Buffer
  bytes: Buffer
  /** Where the bytes end in the file. */
  end: number
}

/** Reads the next buffer while the last is in use. Each is used again once the next has been asked for. */
export async function* readAhead(reader: Reader, spans: Span[]): AsyncGenerator<Omit<Filled, 'buffer'>> {
  const buffers = new Buffers()
  let last: Filled | undefined
  let reading: Promise<void> | undefined
  try {
    for (const { start, end } of spans) {
      for (let position = start; position < end; ) {
        if (last && buffers.areScarce) {
          yield last
          buffers.giveBack(last.buffer)
          last = undefined
        }
        // A short answer is one piece of work, for which its request has had a turn already.
        if (reading) await cooperate()
        const buffer = buffers.borrow(end - position)
        const bytes = buffer.subarray(0, end - position)
        reading = markHandled(reader.read(bytes, position, end))
        if (last) {
          yield last
          buffers.giveBack(last.buffer)
        }
        await reading
        position += bytes.length
        last = { buffer, bytes, end: position }
      }
    }
    if (!last) return
    yield last
    buffers.giveBack(last.buffer)
  } finally {
    buffers.close()
    // The caller closes the reader next.
    await reading?.catch(() => {})
  }
}
