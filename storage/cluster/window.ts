import { randomBytes } from 'node:crypto'
import { forEachLimited } from '../../platform/concurrency.js'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import { ZEROS } from '../../platform/zeros.js'
import type { Quota } from '../quota.js'
import type { Piece, Window } from '../window.js'
import type { Bucket } from './bucket.js'
import type { Database } from './database.js'
import { type ClusterUpload, piecePrefix } from './keys.js'
import type { Notifications } from './notifications.js'
import { checkQuotas } from './records.js'

interface Backend {
  bucket: Bucket
  database: Database
  notifications: Notifications
}

/** The window `$2` of stem `$1`. */
const OWN = 'SELECT number FROM longhaul_windows WHERE stem = $1 AND epoch = $2'

/** Each piece is an object and a row. A window belongs to one epoch of its upload, so a takeover closes it everywhere. */
export class ClusterWindow implements Window {
  private constructor(
    private readonly backend: Backend,
    private readonly upload: ClusterUpload,
    private readonly epoch: number,
  ) {}

  static async open(backend: Backend, upload: ClusterUpload, epoch: number): Promise<ClusterWindow> {
    const { query } = backend.database
    const text = 'SELECT epoch FROM longhaul_windows WHERE stem = $1 AND epoch < $2'
    // Left by a node that died.
    for (const stale of await query<{ epoch: number }>(text, [upload.stem, epoch]))
      await new ClusterWindow(backend, upload, stale.epoch).close()
    await query('INSERT INTO longhaul_windows (stem, epoch) VALUES ($1, $2)', [upload.stem, epoch])
    return new ClusterWindow(backend, upload, epoch)
  }

  static async find(backend: Backend, upload: ClusterUpload): Promise<ClusterWindow | undefined> {
    const [row] = await backend.database.query<{ epoch: number }>(
      `SELECT epoch FROM longhaul_uploads JOIN longhaul_windows USING (stem, epoch)
        WHERE id = $1 AND stem = $2 AND holder IS NOT NULL AND held_until > now()`,
      [upload.id, upload.stem],
    )
    return row && new ClusterWindow(backend, upload, row.epoch)
  }

  async isOpen(): Promise<boolean> {
    const open = await ClusterWindow.find(this.backend, this.upload)
    return open !== undefined && open.epoch === this.epoch
  }

  pieces(): Promise<Piece[]> {
    return this.#query(`SELECT lower(span) AS start, upper(span) AS "end", key, to_json(sums) AS sums
      FROM longhaul_pieces WHERE window_number = (${OWN}) ORDER BY span`)
  }

  async reserve(length: number, quotas: Quota[]): Promise<void> {
    if (quotas.length === 0) return
    await this.backend.database.transaction(async (query) => {
      const isOpen = 'id = $1 AND epoch = $2 AND holder IS NOT NULL'
      const values = [this.upload.id, this.epoch]
      const text = `SELECT greatest(room, reserved) AS room FROM longhaul_uploads WHERE ${isOpen} FOR UPDATE`
      const [row] = await query<{ room: number }>(text, values)
      if (!row || row.room >= length) return
      await query(`UPDATE longhaul_uploads SET reserved = $3 WHERE ${isOpen}`, [...values, length])
      await checkQuotas(query, quotas, { content: length - row.room, records: 0 })
    })
  }

  /** It passes straight through to the bucket, which takes no object that is shorter than announced. So a cut one is padded. */
  async stage(
    length: number,
    content: AsyncIterable<Buffer[]>,
    onWritten: (chunks: Buffer[]) => void,
  ): Promise<string> {
    async function* padded(): AsyncGenerator<Buffer> {
      let left = length
      for await (const chunks of content) {
        // One write to the bucket costs less than one for each of the socket's chunks.
        const bytes = Buffer.concat(chunks)
        onWritten(chunks)
        left -= bytes.length
        yield bytes
      }
      for (; left > 0; left -= ZEROS.length) yield ZEROS.subarray(0, left)
    }
    const name = piecePrefix(this.upload.stem, this.epoch) + randomBytes(8).toString('hex')
    return `${name} ${(await this.backend.bucket.putOnce(name, length, padded())) ?? ''}`
  }

  async add({ start, end, key, sums }: Piece): Promise<boolean> {
    const text = `INSERT INTO longhaul_pieces SELECT number, int8range($3, $4), $5, $6 FROM (${OWN} FOR KEY SHARE) AS own
      ON CONFLICT DO NOTHING RETURNING key`
    return (await this.#query(text, start, end, key, sums)).length > 0
  }

  read(key: string, buffer: Buffer, position: number): Promise<void> {
    const { bucket } = this.backend
    return bucket.attempt(async () => {
      let filled = 0
      for await (const chunk of await bucket.open(objectOf(key)[0], {
        start: position,
        end: position + buffer.length,
      })) {
        filled += chunk.copy(buffer, filled)
        freeChunks([chunk])
      }
      if (filled < buffer.length) throw new Error('A piece has been cut short.')
    })
  }

  async drop(keys: string[]): Promise<void> {
    const text = `DELETE FROM longhaul_pieces WHERE window_number = (${OWN}) AND key = ANY($3)`
    await this.#query(text, keys)
      .then(() => forEachLimited(keys, 4, (key) => this.backend.bucket.remove(...objectOf(key))))
      .catch(() => {})
  }

  nudge(isAwaited: boolean): void {
    this.backend.notifications.nudge(this.upload.id, isAwaited)
  }

  onNudge(listener: (isAwaited: boolean) => void): () => void {
    return this.backend.notifications.nudges.add(({ id, isAwaited }) => {
      if (id === this.upload.id) listener(isAwaited)
    })
  }

  /** Objects that it misses go with the upload's segments. */
  async close(): Promise<void> {
    await this.#query('DELETE FROM longhaul_windows WHERE stem = $1 AND epoch = $2').catch(() => {})
    this.backend.bucket.purge(piecePrefix(this.upload.stem, this.epoch)).catch(() => {})
  }

  #query<Row extends object>(text: string, ...values: unknown[]): Promise<Row[]> {
    return this.backend.database.query<Row>(text, [this.upload.stem, this.epoch, ...values])
  }
}

/** A piece's key is its object's, and its version where the bucket keeps them. */
function objectOf(key: string): [name: string, version: string | undefined] {
  const [name = '', version] = key.split(' ')
  return [name, version || undefined]
}
