import { LIMITS } from '../../../protocol/wire.js'
import { askJson } from '../../api/requests.js'
import { ServerError, unlessGone } from '../../errors.js'
import type { FolderJob } from '../job.js'

/** A file that is about to expire cannot wait for company for long. */
const LINGER = 1000

interface Found {
  name: string
  createdAt?: number
}

/** Where finished files expire, has those that a run finds already there last as long as the ones that it sends. */
export class Renewals {
  /** By id. */
  #waiting = new Map<string, Found>()
  #timer: NodeJS.Timeout | undefined
  #sending: Promise<void> = Promise.resolve()

  constructor(
    private readonly job: FolderJob,
    private readonly root: URL,
  ) {}

  async add(id: string, found: Found): Promise<void> {
    this.#waiting.set(id, found)
    // A failure is kept in `#sending`, for the next caller.
    this.#timer ??= setTimeout(() => this.flush().catch(() => {}), LINGER).unref()
    if (this.#waiting.size === LIMITS.batchFiles) await this.flush()
  }

  flush(): Promise<void> {
    const files = this.#waiting
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.#waiting = new Map()
    if (files.size > 0) this.#sending = this.#sending.then(() => this.#send(files))
    return this.#sending
  }

  async #send(files: Map<string, Found>): Promise<void> {
    const { call, report } = this.job
    const body = { ids: [...files.keys()] }
    const answer = await askJson<{ gone: string[]; expiredBefore: number }>(
      call,
      this.root,
      'api/renewals',
      'POST',
      body,
    ).catch(unlessGone)
    if (!answer) return
    for (const id of answer.gone) {
      const { name, createdAt = 0 } = files.get(id) as Found
      // A younger one has been deleted by somebody, as it could be a moment after any run.
      if (createdAt <= answer.expiredBefore)
        report.fail(
          name,
          new ServerError(404, 'not_found', 'It has just expired on the server. Run this again.'),
        )
    }
  }
}
