/** The stored file that an upload copies from. It may be a retired one, so that what comes back is not sent again. */
import type { Unpacking } from '../../packing/unpack.js'
import { isProblem, Problem } from '../../protocol/problems.js'
import { KiB } from '../../protocol/wire.js'
import type { Reader, Store } from '../../storage/store.js'
import { stateOf } from '../../storage/upload.js'
import { type Caller, mayCopy, mayKnowOf } from '../access/caller.js'

const READ_SIZE = 512 * KiB

/** The same for a file that is gone, one that is damaged, and one that the caller may not read. */
function baseLost(cause?: unknown): Problem {
  return new Problem('base_lost', 'The file to copy from cannot be read. Send the bytes themselves.', {
    cause,
  })
}

export async function copierFrom(store: Store, caller: Caller, id: string): Promise<Unpacking['copy']> {
  const base = mayCopy(caller) ? await store.get(id) : undefined
  if (!base || !mayKnowOf(caller, base) || stateOf(base) !== 'ready') throw baseLost()
  return async function* (from, length) {
    const end = from + length
    if (end > base.offset) throw baseLost()
    let reader: Reader | undefined
    try {
      reader = await store.openReader(base)
      for (let position = from; position < end; position += READ_SIZE) {
        const bytes = Buffer.allocUnsafeSlow(Math.min(READ_SIZE, end - position))
        await reader.read(bytes, position, end)
        yield bytes
      }
    } catch (error) {
      throw isProblem(error, 'unavailable') ? error : baseLost(error)
    } finally {
      reader?.close()
    }
  }
}
