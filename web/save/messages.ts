/** What the page and the worker that saves say to each other. */

export interface Order {
  /** The link. */
  root: string
  folder: FileSystemDirectoryHandle
  /** Of files, and of folders with their slash. None means everything. */
  paths: string[]
  /** Set if the link gives one file. */
  fileId: string | null
}

export interface Remark {
  name: string
  text: string
}

export interface SaveState {
  stage: 'running' | 'paused' | 'stopped' | 'ended'
  files: number
  /** How many are in the folder, and proven. */
  done: number
  size: number
  position: number
  /** A large file has come, and is being put together. */
  isJoining: boolean
  /** Why requests are failing, or why it has stopped. */
  trouble?: string
  failed: number
  /** The first few failures, and files that have another name or were left out. */
  failures: Remark[]
  remarks: Remark[]
}

export function nothingYet(): SaveState {
  return {
    stage: 'running',
    files: 0,
    done: 0,
    size: 0,
    position: 0,
    isJoining: false,
    failed: 0,
    failures: [],
    remarks: [],
  }
}
