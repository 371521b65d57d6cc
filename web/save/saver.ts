/** The page's side of saving into a folder. The folder is remembered, so that a reload can go on in it. */

import { createStore, del, get, set, type UseStore } from 'idb-keyval'
import { ROOT } from '../api.js'
import { Observable } from '../ui/observable.js'
import { WakeLock } from '../upload/wake-lock.js'
import type { Order, SaveState } from './messages.js'
import { nothingYet } from './messages.js'

const VERSION = 1

type Remembered = Pick<Order, 'folder' | 'paths'>

declare global {
  var showDirectoryPicker:
    | ((options: { mode: 'readwrite'; startIn: string }) => Promise<FileSystemDirectoryHandle>)
    | undefined
}

export const canSave: boolean = globalThis.showDirectoryPicker !== undefined

export class Saver extends Observable {
  /** What is being saved, or was before a reload. */
  chosen: Remembered | undefined
  /** Undefined until it has run in this page. */
  state: SaveState | undefined
  readonly #wakeLock = new WakeLock()
  #worker: Worker | undefined

  constructor(private readonly fileId: string | null) {
    super()
    addEventListener('beforeunload', (event) => this.isRunning && event.preventDefault())
    if (canSave) void this.#recall()
  }

  get isRunning(): boolean {
    return this.state?.stage === 'running'
  }

  /** It must be called on a click. */
  async choose(paths: string[]): Promise<void> {
    const folder = await globalThis
      .showDirectoryPicker?.({ mode: 'readwrite', startIn: 'downloads' })
      .catch((error: Error) => (error.name === 'AbortError' ? undefined : Promise.reject(error)))
    if (!folder) return
    this.chosen = { folder, paths }
    await remember((store) => set(ROOT.pathname, { version: VERSION, ...this.chosen }, store))
    this.#start({ folder, paths })
  }

  /** It must be called on a click too, since the browser may ask for leave. */
  async resume(): Promise<void> {
    const chosen = this.chosen as Remembered
    if ((await chosen.folder.requestPermission({ mode: 'readwrite' })) !== 'granted')
      throw new Error('The browser was not allowed to write into that folder.')
    this.#start(chosen)
  }

  pause(): void {
    this.#worker?.postMessage('pause')
  }

  async dismiss(): Promise<void> {
    this.chosen = this.state = undefined
    this.changed()
    await remember((store) => del(ROOT.pathname, store))
  }

  #start(chosen: Remembered): void {
    this.#worker?.terminate()
    const worker = new Worker(new URL('save-worker.js', import.meta.url), { type: 'module' })
    this.#worker = worker
    const order: Order = { ...chosen, root: ROOT.href, fileId: this.fileId }
    worker.onmessage = ({ data }: MessageEvent<SaveState | 'ready'>): void =>
      data === 'ready' ? worker.postMessage(order) : this.#show(data)
    worker.onerror = (): void =>
      this.#show({
        ...nothingYet(),
        stage: 'stopped',
        trouble: 'Part of this page did not load. Check the connection, and resume.',
      })
    this.#show(nothingYet())
  }

  #show(state: SaveState): void {
    this.state = state
    this.#wakeLock.want(this.isRunning)
    if (!this.isRunning) this.#worker?.terminate()
    if (state.stage === 'ended' && state.failed === 0) void remember((store) => del(ROOT.pathname, store))
    this.changed()
  }

  async #recall(): Promise<void> {
    const saved = await remember((store) => get<Remembered & { version: number }>(ROOT.pathname, store))
    if (saved?.version === VERSION) this.chosen ??= { folder: saved.folder, paths: saved.paths }
    this.changed()
  }
}

/** Storage may be switched off or full. Saving still works, and after a reload the same folder can be chosen again. */
async function remember<T>(work: (store: UseStore) => Promise<T>): Promise<T | undefined> {
  try {
    return await work(createStore('longhaul saves', 'saves'))
  } catch {
    return undefined
  }
}
