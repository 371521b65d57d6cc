/** One file of a job. */
import type { Scan } from './checksums.js'

/** What is chosen, and what a reload forgets of it. */
export interface Picked {
  /** With its path inside a chosen folder. An empty folder's ends in a slash. */
  name: string
  size: number
  modified?: number
  file?: File
}

/** What is remembered of sending it. */
export interface Outcome {
  /** Makes creating its upload safe to repeat. */
  key?: string
  id?: string
  /** Set once it is delivered and proven. */
  sha256?: string
}

export interface Item extends Picked, Outcome {
  /** The folder on the server that it goes into. */
  into?: string
  /** How much of it the server is known to have. */
  position?: number
  failure?: string
  /** Its upload is of other content, so trying again starts it over. */
  isMismatched?: boolean
  /** It was chosen again, with another date. */
  mayHaveChanged?: boolean
  /** A finished file on the server that may be this very one. */
  like?: { id: string; sha256: string }
  scan?: Scan
}

/** What is on its way: one file, or a batch. */
export interface Activity {
  name: string
  size: number
  position: number
  item?: Item
  stage?: 'checking' | 'verifying'
}

/** Shows `stage` until `work` is done. */
export function during<T>(activity: Activity, stage: Activity['stage'], work: Promise<T>): Promise<T> {
  activity.stage = stage
  return work.finally(() => {
    activity.stage = undefined
  })
}

export function storedName({ into = '', name }: Item): string {
  return into + name
}

export function isFolder({ name }: Picked): boolean {
  return name.endsWith('/')
}

export function isSendable(item: Item): boolean {
  return item.file !== undefined || isFolder(item)
}

export function metadataOf({ modified, file }: Item): Record<string, string> {
  return {
    ...(modified !== undefined && { lastModified: String(modified) }),
    ...(file?.type && { filetype: file.type }),
  }
}

/** What was chosen at the top: files' names, and folders' with their slash. */
export function rootsOf(items: Picked[]): string[] {
  return [...new Set(items.map(({ name }) => name.slice(0, name.indexOf('/') + 1 || undefined)))]
}

export function newKey(): string {
  return Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) =>
    byte.toString(16).padStart(2, '0'),
  ).join('')
}
