/**
 * Standard input and output for a file's content. Node's own streams suit only pipes, sockets and terminals: they overlook a
 * short write to a file, and take a block device for empty and for a place to drop bytes.
 */
import { createReadStream, fdatasync, fstatSync, write } from 'node:fs'
import { Writable } from 'node:stream'
import { isatty } from 'node:tty'
import { callbackify, promisify } from 'node:util'
import { codeOf } from '../platform/system-error.js'
import { freeChunks } from '../platform/tuning/free-chunks.js'

const INPUT = 0
const OUTPUT = 1
/** What devices such as /dev/null, and handles that may only append on Windows, say to a flush. */
const CANNOT_FLUSH = ['EINVAL', 'ENOTSUP', 'ENODEV', 'ENOTTY', 'EBADF', 'EPERM', 'EISDIR']
const writeSome = promisify(write)

function isStorage(descriptor: number): boolean {
  try {
    const stats = fstatSync(descriptor)
    return (
      stats.isFile() ||
      stats.isDirectory() ||
      stats.isBlockDevice() ||
      (stats.isCharacterDevice() && !isatty(descriptor))
    )
  } catch {
    // Windows cannot describe every kind of handle.
    return false
  }
}

export function standardInput(): AsyncIterable<Buffer> {
  return isStorage(INPUT) ? createReadStream('', { fd: INPUT, autoClose: false }) : process.stdin
}

/** It frees each chunk once that is written, which keeps memory and collections down. A file is flushed in the end. */
export function standardOutput(): Writable {
  const isStored = isStorage(OUTPUT)
  const send = isStored
    ? callbackify(writeWhole)
    : (chunk: Buffer, done: (error?: Error | null) => void): void => void process.stdout.write(chunk, done)
  return new Writable({
    write: (chunk: Buffer, _encoding, done) =>
      send(chunk, (error) => {
        if (!error) freeChunks([chunk])
        done(error)
      }),
    final: (done) =>
      isStored
        ? fdatasync(OUTPUT, (error) => done(CANNOT_FLUSH.includes(codeOf(error) ?? '') ? null : error))
        : done(),
  })
}

async function writeWhole(chunk: Buffer): Promise<void> {
  for (let done = 0; done < chunk.length; ) done += (await writeSome(OUTPUT, chunk, done)).bytesWritten
}
