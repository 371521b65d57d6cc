/** This browser's jobs, kept across reloads and shared between its tabs. */
import { createStore, delMany, entries, get, keys, set, type UseStore } from 'idb-keyval'
import { type Item, newKey, type Outcome, type Picked } from './item.js'

/** Version 2 lacks a job's `into` and `submission`, and is read as it is. */
const VERSION = 3
const READABLE = [2, VERSION]

export interface SavedJob {
  id: string
  createdAt: number
  items: Item[]
  /** The folder on the server that it goes into. */
  into?: string
  /** Through an invitation: the key of its submission. */
  submission?: string
  /** The server has been told that the submission is finished. */
  isFinished?: boolean
  /** It is no longer shown. It is kept so that the same files, chosen again, are not sent twice. */
  isDismissed?: boolean
  isCancelled?: boolean
  /** The server has said that it fits. */
  hasBegun?: boolean
}

type Mark = 'isCancelled' | 'hasBegun' | 'isFinished' | 'isDismissed'

/** A job is written once. What happens to it follows as a log, so that a batch costs one small write. */
type Entry = { version: number } & (
  | { job: SavedJob }
  | { changes: [index: number, Outcome & Partial<Picked>][] }
  | { mark: Mark }
)

/** To other tabs. `taken` means that they must stop sending the job. To `asked`, the tab that is sending it answers `running`. */
export type TabMessage = { id: string; what: 'taken' | 'changed' | 'asked' | 'running' }

export class Memory {
  readonly #name: string
  readonly #stores: Partial<Record<'jobs' | 'handles', UseStore>> = {}
  readonly #channel: BroadcastChannel
  #sequence = 0

  /** `owner` keeps apart the users and links that share a browser. */
  constructor(owner: string) {
    this.#name = `longhaul ${JSON.stringify([location.pathname.replace(/\/$/, ''), owner])}`
    this.#channel = new BroadcastChannel(this.#name)
  }

  async all(): Promise<SavedJob[]> {
    const older = await this.#migrate()
    const jobs = new Map(older && [[older.id, older]])
    for (const [key, entry] of (await this.#use('jobs', (store) => entries<string, Entry>(store))) ?? []) {
      const job = jobs.get(key.split(' ')[0] as string)
      if (!READABLE.includes(entry.version)) continue
      if ('job' in entry) jobs.set(entry.job.id, entry.job)
      else if (job && 'mark' in entry) job[entry.mark] = true
      else if (job && 'changes' in entry)
        for (const [index, change] of entry.changes) Object.assign(job.items[index] ?? {}, change)
    }
    return [...jobs.values()].sort((a, b) => a.createdAt - b.createdAt)
  }

  /** False if this browser keeps nothing. */
  async add({ id, createdAt, items, into, submission }: SavedJob): Promise<boolean> {
    const kept = items.map(({ name, size, modified, key, id }) => ({ name, size, modified, key, id }))
    return (await this.#write(id, '', { job: { id, createdAt, items: kept, into, submission } })) === true
  }

  async note(id: string, changes: [index: number, item: Item][]): Promise<void> {
    await this.#write(id, this.#next(), {
      changes: changes.map(([index, { size, modified, key, id, sha256 }]) => [
        index,
        { size, modified, key, id, sha256 },
      ]),
    })
  }

  async mark(id: string, mark: Mark): Promise<void> {
    await this.#write(id, this.#next(), { mark })
  }

  async forget(id: string): Promise<void> {
    for (const name of ['jobs', 'handles'] as const)
      await this.#use(name, async (store) =>
        delMany(
          (await keys<string>(store)).filter((key) => key.startsWith(id)),
          store,
        ),
      )
    this.tell({ id, what: 'taken' })
  }

  /** Apart from the jobs, which must open even where a browser fails to bring a handle back. */
  async keepHandles(id: string, handles: FileSystemHandle[]): Promise<void> {
    if (handles.length > 0) await this.#use('handles', (store) => set(id, handles, store))
  }

  async handlesOf(id: string): Promise<FileSystemHandle[]> {
    return (await this.#use('handles', (store) => get<FileSystemHandle[]>(id, store))) ?? []
  }

  tell(message: TabMessage): void {
    this.#channel.postMessage(message)
  }

  listen(listener: (message: TabMessage) => void): void {
    this.#channel.onmessage = ({ data }: MessageEvent<TabMessage>): void => listener(data)
  }

  #next(): string {
    this.#sequence = Math.max(this.#sequence + 1, Date.now())
    return ` ${this.#sequence}`
  }

  #write(id: string, suffix: string, entry: object): Promise<true | undefined> {
    return this.#use('jobs', async (store) => {
      await set(id + suffix, { ...entry, version: VERSION }, store)
      this.tell({ id, what: 'changed' })
      return true as const
    })
  }

  /** Storage may be switched off or full. Uploads still work, but not across a reload. */
  async #use<T>(name: 'jobs' | 'handles', work: (store: UseStore) => Promise<T>): Promise<T | undefined> {
    try {
      this.#stores[name] ??= createStore(`${this.#name} ${name}`, name)
      return await work(this.#stores[name])
    } catch {
      return undefined
    }
  }

  /** Version 1 kept single uploads in `localStorage`. They become one job. */
  async #migrate(): Promise<SavedJob | undefined> {
    try {
      const names = Object.keys(localStorage).filter(
        (name) => name.startsWith(`${this.#name} `) && localStorage[name].includes('"version":1'),
      )
      if (names.length === 0) return undefined
      const items = names.sort().map((name): Item => JSON.parse(localStorage[name]))
      const job = { id: items[0]?.key ?? newKey(), createdAt: Date.now(), items }
      if (await this.add(job)) for (const name of names) localStorage.removeItem(name)
      return job
    } catch {
      return undefined
    }
  }
}
