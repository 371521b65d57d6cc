import type { Named } from '../../protocol/names.js'
import type { TreeEntry } from '../../protocol/tree.js'
import type { Action } from './decide.js'
import type { Pair } from './pairs.js'

/** The stored file that a local one is. */
export interface Counterpart {
  id: string
  sha256: string
}

/** One path of a folder run, with what is to be done about it. */
export interface Item extends Pair {
  action: Action
  /** On the server. */
  name: string
  /** On this machine. */
  file: string
  /** At the source. */
  size: number
  /** Of the local file, once known. */
  sha256?: string
  /** What it may be remembered under, as long as it stays as it is. */
  identity?: string
  /** Set by a comparison that found it on a server which lists nothing. */
  counterpart?: Counterpart
  isDone: boolean
  /** Progress is told in it. */
  isCounted: boolean
}

/** For an item that is on the server. */
export function entryOf({ remote }: Item): TreeEntry {
  return (remote as Named).entry
}
