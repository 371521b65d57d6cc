/** Creating many small files durably. It blocks, so it is for worker threads. */

import fs from 'node:fs'
import { isWorthRetrying } from './durable.js'
import { extentsIn } from './sparse.js'

/** Files that are written before the first of them is flushed share the journal's commit. */
const GROUP = 512
/** Fewer than the thread pool has, so that other transfers' reads still get through. */
const FLUSHES_AT_ONCE = 12

export interface NewFile {
  /** Nothing may be there. */
  path: string
  content: Uint8Array
  mode?: number
  /** Called with the descriptor before the flush. */
  finish?(descriptor: number): void
}

/** Returns each file's error, or undefined once its content is on disk. Directories are the caller's to flush. */
export async function writeAndFlush(files: NewFile[]): Promise<unknown[]> {
  const errors: unknown[] = files.map(() => undefined)
  for (let first = 0; first < files.length; first += GROUP) {
    const open: [index: number, descriptor: number][] = []
    for (const [offset, { path, content, mode, finish }] of files.slice(first, first + GROUP).entries()) {
      try {
        const descriptor = fs.openSync(path, 'wx', mode)
        open.push([first + offset, descriptor])
        writeAround(descriptor, content)
        finish?.(descriptor)
      } catch (error) {
        errors[first + offset] = error
      }
    }
    const queue = open.values()
    const flushSome = async (): Promise<void> => {
      for (const [index, descriptor] of queue) {
        const failure = await new Promise((resolve) => fs.fdatasync(descriptor, resolve))
        errors[index] ??= failure ?? undefined
        try {
          fs.closeSync(descriptor)
        } catch (error) {
          errors[index] ??= error
        }
      }
    }
    await Promise.all(Array.from({ length: FLUSHES_AT_ONCE }, flushSome))
  }
  return errors
}

/** Leaves long runs of zeros as holes. */
function writeAround(descriptor: number, content: Uint8Array): void {
  for (const { start, end, isHole } of extentsIn(content, 0)) {
    if (!isHole)
      for (let done = start; done < end; ) done += fs.writeSync(descriptor, content, done, end - done, done)
    else if (end === content.length) fs.ftruncateSync(descriptor, end)
  }
}

/** Like `renameFile`, which says why it may have to wait. */
export function renameBlocking(from: string, to: string): void {
  for (let wait = 10; ; wait *= 2) {
    try {
      fs.renameSync(from, to)
      return
    } catch (error) {
      if (!isWorthRetrying(error, wait)) throw error
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, wait)
    }
  }
}
