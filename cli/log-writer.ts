import { write } from 'node:fs'
import { promisify } from 'node:util'
import { pause } from '../platform/concurrency.js'
import { codeOf } from '../platform/system-error.js'
import { printable } from '../protocol/text.js'
import { MiB } from '../protocol/wire.js'

const writeTo = promisify(write)
const GATHER = 20
const BACKLOG = 4 * MiB
const LAST_FLUSH = 500

/**
 * Writes log lines to stdout without ever holding up the server. pino's own writer blocks at exit until a
 * full pipe is read, and throws when the log's disk is full; this one drops lines instead.
 */
export class LogWriter {
  #pending = ''
  #writing: Promise<void> | undefined

  write(line: string): void {
    if (this.#pending.length < BACKLOG) this.#pending += `${printable(line.trimEnd())}\n`
    this.#writing ??= this.#drain()
  }

  async flush(): Promise<void> {
    await Promise.race([this.#writing, pause(LAST_FLUSH)])
  }

  async #drain(): Promise<void> {
    while (this.#pending) {
      await pause(GATHER)
      let bytes = Buffer.from(this.#pending)
      this.#pending = ''
      while (bytes.length > 0) {
        try {
          bytes = bytes.subarray((await writeTo(process.stdout.fd, bytes)).bytesWritten)
        } catch (error) {
          if (codeOf(error) !== 'EAGAIN') break
          await pause(GATHER)
        }
      }
    }
    this.#writing = undefined
  }
}
