import { BLOCK_SIZE, blockCount, blockOf } from '../../protocol/wire.js'
import type { Reader, Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import { BlockReader, isSignOfDamage } from './blocks.js'
import { type Damage, unreadable, wrongBlock } from './damage.js'

/** Passes on only blocks that match their checksums, for an answer whose receiver cannot check them. */
export function checkedReader(store: Store, damage: Damage, upload: Upload): Reader {
  const blocks = new BlockReader(store, upload)
  let held: { block: number; bytes: Buffer } | undefined
  const bytesOf = async (block: number, end: number): Promise<Buffer> => {
    if (held?.block === block) return held.bytes
    held = undefined
    const { bytes, isSound } = await blocks.read(block, blockCount(end)).catch(async (error: unknown) => {
      throw isSignOfDamage(error) ? await damage.record(upload, unreadable(upload)) : error
    })
    if (!bytes || !isSound) throw await damage.record(upload, wrongBlock(block))
    held = { block, bytes }
    return bytes
  }
  return {
    async read(buffer, position, end) {
      for (let done = 0; done < buffer.length; ) {
        const at = position + done
        done += (await bytesOf(blockOf(at), end)).copy(buffer, done, at % BLOCK_SIZE)
      }
    },
    close: () => blocks.close(),
  }
}
