/**
 * A write through a memory map may move none of a file's times, so what is remembered of the file stays wrong. A
 * verification notes each file that it finds different, and that gives the file a new identity in every cache.
 */
import { randomBytes } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { makeDirectory, replaceFile } from '../platform/durable.js'

const VERSION = 1
const MOST_KEPT = 20_000

/** A mark for each identity, oldest first. */
export type Suspects = Map<string, string>

export async function readSuspects(stateDir: string): Promise<Suspects> {
  try {
    const { version, marks } = JSON.parse(await readFile(join(stateDir, 'suspects.json'), 'utf8'))
    return new Map(version === VERSION ? marks : [])
  } catch {
    return new Map()
  }
}

export function suspect(suspects: Suspects, identity: string): void {
  suspects.delete(identity)
  suspects.set(identity, randomBytes(4).toString('hex'))
  if (suspects.size > MOST_KEPT) suspects.delete(suspects.keys().next().value as string)
}

/** Adds to those that are stored. False if they cannot be kept. */
export async function saveSuspects(stateDir: string, found: Suspects): Promise<boolean> {
  if (found.size === 0) return true
  const earlier = [...(await readSuspects(stateDir))].filter(([identity]) => !found.has(identity))
  const marks = [...earlier, ...found].slice(-MOST_KEPT)
  try {
    await makeDirectory(stateDir, 0o700)
    await replaceFile(join(stateDir, 'suspects.json'), JSON.stringify({ version: VERSION, marks }), {
      mode: 0o600,
    })
    return true
  } catch {
    return false
  }
}
