/**
 * Small copies of pictures, for galleries. Each is made by a process of its own, so that a stranger's file can neither crash
 * the server nor swell its memory. Nothing is stored: the latest are kept in memory, and browsers keep their own.
 */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { buffer } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { fileURLToPath } from 'node:url'
import { LRUCache } from 'lru-cache'
import { Semaphore } from '../../platform/concurrency.js'
import { hasThumbnail } from '../../protocol/pictures.js'
import { Problem, unavailable } from '../../protocol/problems.js'
import { MiB } from '../../protocol/wire.js'
import { contentOf } from '../../storage/content.js'
import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import { mediaTypeOf } from '../uploads/record.js'

const SCRIPT = fileURLToPath(new URL('./resize.js', import.meta.url))
const TIMEOUT = 20_000
/** For each party. */
const MOST_WAITING = 200
const FAILED = Buffer.alloc(0)

export class Thumbnails {
  readonly #made = new LRUCache<string, Buffer>({
    maxSize: 8 * MiB,
    sizeCalculation: ({ length }) => length + 200,
  })
  readonly #processes = new Semaphore(2)

  constructor(private readonly store: Store) {}

  /** A WebP. `isWanted` is asked when its turn has come. */
  async of(upload: Upload, party: string, isWanted: () => boolean): Promise<Buffer> {
    const { id, createdAt, size, offset, failure } = upload
    const key = `${id} ${createdAt}`
    const isPicture = offset === size && !failure && hasThumbnail({ type: mediaTypeOf(upload), size })
    let picture = isPicture ? this.#made.get(key) : FAILED
    if (!picture && this.#processes.waiting(party) >= MOST_WAITING)
      throw unavailable('Too many pictures are waiting. Try again shortly.')
    picture ??= await this.#processes.run(async () => {
      if (!this.#made.has(key) && isWanted()) this.#made.set(key, await this.#make(upload))
      return this.#made.get(key) ?? FAILED
    }, party)
    if (picture.length > 0) return picture
    throw new Problem('unsupported_media_type', 'No small copy can be made of this file.')
  }

  async #make(upload: Upload): Promise<Buffer> {
    const child = spawn(process.execPath, [SCRIPT], {
      stdio: ['pipe', 'pipe', 'ignore'],
      env: {},
      timeout: TIMEOUT,
      killSignal: 'SIGKILL',
    })
    const sending = pipeline(contentOf(this.store, upload), child.stdin).catch((error: unknown) => error)
    const [[code], picture] = await Promise.all([once(child, 'close'), buffer(child.stdout)])
    // A store that is away says nothing about the picture.
    const failure = await sending
    if (failure instanceof Problem) throw failure
    return code === 0 ? picture : FAILED
  }
}
