/**
 * One @tus/server for the process. It decides which tus headers a request needs and may have, and writes the
 * answer's. It never sees a body: its web-stream path costs two to three times the CPU of ours. Nor does it
 * lock, since it would do so before its checks, and a wrong request must not disturb a live one.
 */
import type { Readable } from 'node:stream'
import { DataStore, ERRORS, Server, Upload as TusUpload } from '@tus/server'
import { Problem } from '../../../protocol/problems.js'
import { EXTENSION, PIECES_EXTENSION, TUS_VERSION } from '../../../protocol/wire.js'
import type { Upload } from '../../../storage/upload.js'

/** What @tus/server's store does for one request. */
export interface Operations {
  maxSize?: number
  find?(): Promise<Pick<Upload, 'size' | 'offset'>>
  create?(size: number | null): Promise<void>
  /** `size` is the length that the request declares. Returns the new offset. */
  write?(offset: number, size: number | undefined): Promise<number>
  remove?(): Promise<void>
  /** Puts its refusal of an offset into our words. */
  mismatch?(): Promise<Problem>
}

interface Running extends Operations {
  size?: number
  failure?: unknown
}

const ANSWER_HEADERS = /^(cache-control|upload-(defer-)?length|tus-(version|extension|max-size))$/
const REFUSALS = new Map<unknown, string>([
  [ERRORS.MISSING_OFFSET, 'A PATCH needs the header Upload-Offset.'],
  [
    ERRORS.INVALID_LENGTH,
    'A creation needs either Upload-Length or "Upload-Defer-Length: 1", and no length is less than the offset.',
  ],
])

/** By ticket. What @tus/server takes for an upload's id is the ticket of a request. */
const running = new Map<string, Running>()
let tickets = 0

const ticketOf = (request: Request): string => request.url.slice(request.url.lastIndexOf('/') + 1)

/** Keeps the first error, since @tus/server does not pass every one on unchanged. */
async function perform<T>(ticket: string, work: (request: Required<Running>) => Promise<T>): Promise<T> {
  const request = running.get(ticket) as Required<Running>
  try {
    return await work(request)
  } catch (error) {
    request.failure ??= error
    throw error
  }
}

class Bridge extends DataStore {
  override extensions: string[] = [
    ...['creation', 'creation-with-upload', 'creation-defer-length', 'termination'],
    ...['checksum', 'checksum-trailer', 'expiration', 'concatenation', EXTENSION, PIECES_EXTENSION],
  ]

  override async create(upload: TusUpload): Promise<TusUpload> {
    await perform(upload.id, ({ create }) => create(upload.size ?? null))
    return upload
  }

  override async getUpload(id: string): Promise<TusUpload> {
    const { size, offset } = await perform(id, ({ find }) => find())
    return new TusUpload({ id, size: size ?? undefined, offset })
  }

  override async declareUploadLength(id: string, size: number): Promise<void> {
    Object.assign(running.get(id) as Running, { size })
  }

  override write(nothing: Readable, id: string, offset: number): Promise<number> {
    nothing.resume()
    return perform(id, ({ write, size }) => write(offset, size))
  }

  override remove(id: string): Promise<void> {
    return perform(id, ({ remove }) => remove())
  }
}

const server = new Server({
  path: '/files',
  datastore: new Bridge(),
  locker: { newLock: () => ({ lock: async () => {}, unlock: async () => {} }) },
  maxSize: (request) => running.get(ticketOf(request))?.maxSize ?? 0,
  namingFunction: ticketOf,
  getFileIdFromRequest: ticketOf,
  relativeLocation: true,
  onResponseError: async (request, error) => {
    const own = running.get(ticketOf(request)) as Running
    const detail = REFUSALS.get(error)
    if (detail) own.failure ??= new Problem('bad_request', detail)
    own.failure ??= error === ERRORS.INVALID_OFFSET ? await own.mismatch?.().catch((other) => other) : error
    return undefined
  },
})

/** Returns the answer's status and tus headers, or throws its refusal. */
export async function runTus(
  method: string,
  given: Record<string, string | undefined>,
  operations: Operations,
): Promise<{ status: number; headers: Record<string, string> }> {
  const ticket = String(++tickets)
  const own: Running = { ...operations }
  const headers = new Headers({ 'tus-resumable': TUS_VERSION })
  for (const [name, value] of Object.entries(given))
    if (value !== undefined) headers.set(name, canonical(value))
  running.set(ticket, own)
  const response = await server
    .handleWeb(new Request(`http://localhost/files/${ticket}`, { method, headers }))
    .finally(() => running.delete(ticket))
  if (!response.ok)
    throw (
      own.failure ??
      new Problem('bad_request', `${(await response.text()).trim()}: tus does not allow that value.`)
    )
  const kept = [...response.headers].filter(([name]) => ANSWER_HEADERS.test(name))
  return { status: response.status, headers: Object.fromEntries(kept) }
}

/** @tus/server takes a number for malformed if it has leading zeros, or is too large to be exact. */
function canonical(value: string): string {
  return /^\d+$/.test(value) ? String(Math.min(Number(value), Number.MAX_SAFE_INTEGER)) : value
}
