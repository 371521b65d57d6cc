/** Which folders each user is uploading just now. Between two of a job's requests, nothing else would show it. */
import { JOB_PULSE } from '../../protocol/handover.js'
import { readNote } from '../../storage/notes.js'
import type { Registry } from '../../storage/store.js'
import { keyOfUser } from '../access/profiles.js'

const COLLECTION = 'jobs'
/** For each user. */
const MOST_FOLDERS = 100

type Running = { folder: string; until: number }[]

export class Jobs {
  constructor(private readonly registry: Registry) {}

  /** A job that does not say so again is taken to have ended. */
  async note(user: string | null, folders: string[], isRunning: boolean): Promise<void> {
    await this.registry.update<Running>(COLLECTION, keyOfUser(user), (before = []) => {
      const others = before.filter(({ folder, until }) => until > Date.now() && !folders.includes(folder))
      const own = isRunning ? folders.map((folder) => ({ folder, until: Date.now() + 3 * JOB_PULSE })) : []
      return [...others, ...own].slice(-MOST_FOLDERS)
    })
  }

  /** Whether any job may still add to the folder. */
  async isRunning(user: string | null, prefix: string): Promise<boolean> {
    const running = (await readNote<Running>(this.registry, COLLECTION, keyOfUser(user))) ?? []
    return running.some(
      ({ folder, until }) => until > Date.now() && (folder.startsWith(prefix) || prefix.startsWith(folder)),
    )
  }
}
