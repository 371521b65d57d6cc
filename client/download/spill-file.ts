import { randomBytes } from 'node:crypto'
import { open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { readFully, writeFully } from '../../platform/durable.js'

/** Where pieces wait that do not fit in memory. */
export interface SpillFile {
  read(buffer: Buffer, position: number): Promise<unknown>
  write(bytes: Buffer, position: number): Promise<void>
  close(): Promise<void>
}

/** It loses its name at once, so that nothing is left if the process is killed. */
export async function openSpillFile(folder: string): Promise<SpillFile> {
  const path = join(folder, `.longhaul-${randomBytes(8).toString('hex')}.tmp~`)
  const file = await open(path, 'wx+', 0o600)
  await rm(path).catch(() => {})
  return {
    read: (buffer, position) => readFully(file, buffer, position),
    write: (bytes, position) => writeFully(file, [bytes], position),
    close: () => file.close(),
  }
}
