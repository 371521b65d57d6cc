/** Writing past the page cache. It spares the kernel a copy, and a long transfer evicts nothing. */
import { constants } from 'node:fs'
import { type FileHandle, open, statfs } from 'node:fs/promises'
import { MiB } from '../../protocol/wire.js'

declare const WebAssembly: {
  Memory: new (size: { initial: number; maximum: number; shared: true }) => { buffer: SharedArrayBuffer }
}

/** ext4 and XFS, on which direct and ordinary writes to one file are known to mix. */
const FILE_SYSTEMS = [0xef53, 0x58465342]
const WASM_PAGE = 65_536
const MEMORY_SIZE = 16 * MiB
const MOST_AT_ONCE = 2

/** A second handle on a file. It takes only writes from `memory` that start and end at multiples of 64 KiB. */
export interface DirectFile {
  readonly handle: FileHandle
  /** Shared, so that other threads can read it. */
  readonly memory: Buffer
  close(): Promise<void>
}

const spare: Buffer[] = []
let inUse = 0

/** Undefined where the system cannot do it, or enough files are being written that way and it is not `isNeeded`. */
export async function openDirect(path: string, { isNeeded = false } = {}): Promise<DirectFile | undefined> {
  if (process.platform !== 'linux' || (inUse >= MOST_AT_ONCE && !isNeeded)) return undefined
  inUse++
  try {
    if (FILE_SYSTEMS.includes((await statfs(path)).type)) {
      const memory = spare.pop() ?? alignedMemory()
      const handle = await open(path, constants.O_WRONLY | constants.O_DIRECT | constants.O_NOFOLLOW)
      const close = (): Promise<void> => {
        spare.push(memory)
        inUse--
        return handle.close()
      }
      return { handle, memory, close }
    }
  } catch {
    // Ordinary writes do the same job.
  }
  inUse--
  return undefined
}

/** WebAssembly's is the only memory whose address is known to be aligned. */
function alignedMemory(): Buffer {
  const pages = MEMORY_SIZE / WASM_PAGE
  return Buffer.from(new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true }).buffer)
}
