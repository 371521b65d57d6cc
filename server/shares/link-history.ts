/**
 * Records the downloads through each share link. Requests gather in memory, and a link's document is changed once a
 * second at most, by whichever node has served them. It never fails a download.
 */
import { Semaphore } from '../../platform/concurrency.js'
import type { DownloadRecord } from '../../protocol/handover.js'
import type { Span } from '../../protocol/wire.js'
import { readNote } from '../../storage/notes.js'
import type { Store } from '../../storage/store.js'
import { nameOf } from '../../storage/upload.js'
import { type Link, type Links, USE } from '../access/links.js'
import type { Notices } from '../notices/notices.js'
import type { Logger } from '../options.js'
import {
  isCovered,
  isSameDownload,
  type LinkHistory,
  recordOfVisit,
  type Visit,
  withBytes,
  withVisit,
} from './visits.js'

const GATHERING = 1000
/** For each link, between two writes. */
const MOST_GATHERED = 200

type Stored = LinkHistory & { isTold?: true }

const EMPTY: Stored = { visits: [], older: 0 }

export type Visitor = Pick<Visit, 'address' | 'userAgent' | 'kind' | 'part' | 'size' | 'verified'>

export interface LinkUse {
  /** Newest first. */
  downloads: DownloadRecord[]
  older: number
  downloadedAt?: string
  downloadStartedAt?: string
}

export class LinkHistories {
  readonly #gathered = new Map<string, { link: Link; visits: Visit[]; timer: NodeJS.Timeout }>()
  readonly #oneAtATime = new Semaphore(1)
  /** For answers that have been sent, and that their receivers may yet turn out to have thrown away. Calling one counts its answer now. */
  readonly unconfirmed = new Set<() => void>()

  constructor(
    private readonly store: Store,
    private readonly links: Links,
    private readonly notices: Notices,
    private readonly logger: Logger,
  ) {}

  add(link: Link, visitor: Visitor, span?: Span): void {
    const gathered = this.#gathered.get(link.id) ?? {
      link,
      visits: [],
      timer: setTimeout(() => this.#write(link.id), GATHERING).unref(),
    }
    this.#gathered.set(link.id, gathered)
    const now = Date.now()
    const fresh: Visit = { ...visitor, spans: [], startedAt: now, activeAt: now }
    const last = gathered.visits.findLast((visit) => isSameDownload(visit, fresh))
    const visit = last && !(isCovered(last) && span?.start === 0) ? last : fresh
    if (visit === fresh && gathered.visits.push(fresh) > MOST_GATHERED) gathered.visits.shift()
    visit.activeAt = now
    visit.size = visitor.size
    visit.verified ??= visitor.verified
    if (span) visit.spans = withBytes(visit.spans, span)
  }

  async of(link: Link): Promise<LinkUse> {
    await this.flush(link.id)
    const { registry } = this.store
    const { visits, older, downloadedAt } =
      (await readNote<LinkHistory>(registry, USE.downloads, link.id)) ?? EMPTY
    const sorted = visits.toSorted((a, b) => b.startedAt - a.startedAt)
    const startedAt = sorted[0]?.startedAt ?? (await readNote<number>(registry, USE.started, link.id))
    const dated = (time: number | undefined): string | undefined =>
      time === undefined ? time : new Date(time).toISOString()
    return {
      downloads: sorted.map(recordOfVisit),
      older,
      downloadedAt: dated(downloadedAt),
      downloadStartedAt: dated(startedAt),
    }
  }

  /** Stores what has gathered for one link, or for all. */
  async flush(id?: string): Promise<void> {
    for (const settle of this.unconfirmed) settle()
    await Promise.all((id ? [id] : [...this.#gathered.keys()]).map((one) => this.#write(one)))
  }

  #write(id: string): Promise<void> {
    return this.#oneAtATime.run(async () => {
      const gathered = this.#gathered.get(id)
      if (!gathered) return
      clearTimeout(gathered.timer)
      this.#gathered.delete(id)
      await this.#save(gathered.link, gathered.visits).catch((error: unknown) =>
        this.logger.error({ err: error, linkId: id }, "could not record a link's downloads"),
      )
    })
  }

  async #save(link: Link, visits: Visit[]): Promise<void> {
    const { registry } = this.store
    if (!(await this.links.get(link.id))) return
    let isFirst = false
    // The first whole download is marked only once its notice is stored, so that a crash cannot lose that.
    const history = (await registry.update<Stored>(USE.downloads, link.id, (before = EMPTY) => {
      const after = visits.reduce(withVisit, before)
      isFirst = after.downloadedAt !== undefined && !before.isTold
      return { ...after, isTold: before.isTold }
    })) as Stored
    const first = history.visits.find(({ completedAt, kind }) => completedAt && kind !== 'selection')
    if (!isFirst || !first) return
    const file = link.file && (await this.store.get(link.file.id))
    const name = link.tree?.name ?? (file ? nameOf(file) : 'A shared file')
    await this.notices.around(
      [{ link, key: 'downloaded', name, download: recordOfVisit(first) }],
      async () => {
        await registry.update<Stored>(
          USE.downloads,
          link.id,
          (stored) => stored && { ...stored, isTold: true },
        )
      },
    )
  }
}
