import { close, open, read } from 'node:fs'
import { promisify } from 'node:util'
import { Problem } from '../../protocol/problems.js'
import type { Reader } from '../store.js'

const openDescriptor = promisify(open)
const closeDescriptor = promisify(close)
const LINGER = 500

interface Shared {
  descriptor: Promise<number>
  users: number
  timer?: NodeJS.Timeout
}

/** Downloads of one file share a descriptor, which lingers a moment for the next range request. */
export class Readers {
  readonly #open = new Map<string, Shared>()

  async open(path: string): Promise<Reader> {
    const shared = this.#open.get(path) ?? { descriptor: openDescriptor(path, 'r'), users: 0 }
    this.#open.set(path, shared)
    shared.users++
    const descriptor = await shared.descriptor.catch((error: unknown) => {
      this.#open.delete(path)
      throw error
    })
    const closeIfUnused = (): void => {
      shared.timer = undefined
      if (shared.users > 0) return
      if (this.#open.get(path) === shared) this.#open.delete(path)
      void closeUnused(shared)
    }
    return {
      read: (buffer, position) => fill(descriptor, buffer, position),
      close: () => {
        if (--shared.users > 0) return
        if (this.#open.get(path) === shared) shared.timer ??= setTimeout(closeIfUnused, LINGER).unref()
        else void closeUnused(shared)
      },
    }
  }

  /**
   * Downloads under way finish, and whatever has this path is next opened afresh. A deleted file keeps its room on the
   * disk for as long as it is open, so a descriptor that only lingers is closed by the time this settles.
   */
  async forget(path: string): Promise<void> {
    const shared = this.#open.get(path)
    this.#open.delete(path)
    if (shared?.users === 0) await closeUnused(shared)
  }
}

async function closeUnused({ descriptor, timer }: Shared): Promise<void> {
  clearTimeout(timer)
  await descriptor.then(closeDescriptor).catch(() => {})
}

function fill(descriptor: number, buffer: Buffer, position: number): Promise<void> {
  return new Promise((resolve, reject) => {
    read(descriptor, buffer, 0, buffer.length, position, (error, length) => {
      if (error) reject(error)
      else if (length === buffer.length) resolve()
      else if (length > 0) resolve(fill(descriptor, buffer.subarray(length), position + length))
      else
        reject(
          new Problem('upload_damaged', `The stored file is damaged: it ends early, at byte ${position}.`),
        )
    })
  })
}
