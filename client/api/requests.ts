/** The `/api` routes of a Longhaul server. Each function retries by itself. */

import type { FilePage, FileRecord, SessionRecord } from '../../protocol/record.js'
import { unpackSums } from '../../protocol/sums.js'
import { printable, quoted } from '../../protocol/text.js'
import { SUM_SIZE } from '../../protocol/wire.js'
import { hasStatus, IntegrityError, ServerError, UnavailableError } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Request } from '../http/messages.js'
import { notLonghaul } from '../http/origin-check.js'
import { provisional, TransientError } from '../http/retry.js'

/** The checksums of 16 GiB: the most that the server sends with a `Content-Digest`. */
export const SUMS_AT_ONCE = 16 * 1024

/** A file on a Longhaul server, or behind one of its links. */
export interface FileAddress {
  /** Ends in a slash. */
  root: URL
  id: string
}

export function contentUrl({ root, id }: FileAddress): URL {
  return new URL(`files/${encodeURIComponent(id)}`, root)
}

/** The same as text, without a password. Parsing a URL for each of a folder's files would be felt. */
export function shownUrl(root: URL, id: string): string {
  return `${root.origin}${root.pathname}files/${encodeURIComponent(id)}`
}

export function recordUrl({ root, id }: FileAddress, rest = ''): URL {
  return new URL(`api/files/${encodeURIComponent(id)}${rest}`, root)
}

/** `path` is relative to `root`. */
export function askJson<T>(
  call: Call,
  root: URL,
  path: string | URL,
  method: Request['method'] = 'GET',
  body?: object,
): Promise<T> {
  const content = body && {
    headers: { 'content-type': 'application/json' },
    body: () => JSON.stringify(body),
  }
  return call.persist(async () => {
    const response = await call.send({ method, url: new URL(path, root), root, ...content })
    const text = await response.text()
    try {
      return response.status === 204 ? (undefined as T) : JSON.parse(text)
    } catch {
      throw provisional(notLonghaul(root, response.status))
    }
  })
}

/** For a request that the server may put off for hours, as it does a link to files that it has yet to hash. */
export async function askPatiently<T>(
  ask: () => Promise<T>,
  onWaiting: (message: string) => void,
): Promise<T> {
  for (;;) {
    try {
      return await ask()
    } catch (error) {
      const failure = error instanceof UnavailableError ? error.cause : undefined
      if (!(failure instanceof TransientError) || failure.status !== 423) throw error
      onWaiting(failure.message)
    }
  }
}

export async function whoAmI(call: Call, root: URL): Promise<string | null> {
  return (await askJson<SessionRecord>(call, root, 'api/session')).user
}

export async function fetchRecord(call: Call, file: FileAddress, query = ''): Promise<FileRecord> {
  const record = await askJson<FileRecord>(call, file.root, recordUrl(file, query))
  if (typeof record?.id !== 'string' || typeof record.offset !== 'number') throw notLonghaul(file.root, 200)
  return record
}

/** The record once the file has grown past `beyond` or is settled, or after a while as it stands. */
export async function awaitChange(call: Call, file: FileAddress, beyond?: number): Promise<FileRecord> {
  const wait = Math.max(1, Math.min(10, Math.floor(call.settings.stallTimeout / 3000)))
  return checkNotFailed(
    await fetchRecord(call, file, `?wait=${wait}${beyond === undefined ? '' : `&beyond=${beyond}`}`),
  )
}

/** Waits for a whole file's verification, which takes as long as the server needs to read it. */
export async function awaitSha256(call: Call, file: FileAddress): Promise<string> {
  for (;;) {
    const { sha256, state, name } = await awaitChange(call, file)
    if (sha256) return sha256
    if (state === 'receiving')
      throw new ServerError(409, 'not_finished', `${quoted(name)} is not finished yet.`)
  }
}

export function checkNotFailed(record: FileRecord): FileRecord {
  if (record.state !== 'failed') return record
  throw new IntegrityError('upload_damaged', printable(record.failure ?? 'The upload has failed.'))
}

/** Those of `ids` that are still what their names mean. Undefined from a server that cannot say. */
export async function currentAmong(call: Call, root: URL, ids: string[]): Promise<string[] | undefined> {
  if (ids.length === 0) return ids
  return askJson<{ current: string[] }>(call, root, 'api/batches/current', 'POST', { ids }).then(
    ({ current }) => current,
    (error: unknown) => (hasStatus(error, 404) ? undefined : Promise.reject(error)),
  )
}

/** Has the server look at a block that keeps arriving wrong, and record any damage. An older one cannot say. */
export function checkBlock(
  call: Call,
  file: FileAddress,
  block: number,
): Promise<'sound' | 'damaged' | undefined> {
  return askJson(call, file.root, recordUrl(file, '/check'), 'POST', { block }).then(
    () => 'sound',
    async (error: unknown) => {
      if (error instanceof IntegrityError) return 'damaged'
      if (!hasStatus(error, 404)) throw error
      // A 404 may mean the route or the file, and the record tells which.
      await fetchRecord(call, file)
    },
  )
}

/** The checksums of blocks `first` up to `end`. */
export async function fetchSums(
  call: Call,
  file: FileAddress,
  first: number,
  end: number,
): Promise<number[]> {
  const sums: number[] = []
  for (let next = first; next < end; next += SUMS_AT_ONCE) {
    const from = next * SUM_SIZE
    const to = Math.min(end, next + SUMS_AT_ONCE) * SUM_SIZE
    const bytes = await call.persist(async () => {
      const headers = { range: `bytes=${from}-${to - 1}` }
      const response = await call.send({
        method: 'GET',
        url: recordUrl(file, '/blocks'),
        root: file.root,
        headers,
      })
      const body = await response.bytes()
      // A caching proxy may drop the Range header.
      const wanted = response.status === 206 ? body : body.subarray(from, to)
      if (wanted.length === to - from) return wanted
      throw new TransientError(`${file.root.origin} sent too few block checksums.`)
    })
    sums.push(...unpackSums(bytes))
  }
  return sums
}

export async function* listFiles(
  call: Call,
  root: URL,
  filter: { prefix?: string; name?: string; limit?: number },
): AsyncGenerator<FileRecord> {
  let cursor: string | null = ''
  while (cursor !== null) {
    const query = new URLSearchParams({
      prefix: filter.prefix ?? '',
      name: filter.name ?? '',
      limit: String(filter.limit ?? 1000),
      cursor,
    })
    const page: FilePage = await askJson(call, root, `api/files?${query}`)
    if (!Array.isArray(page?.files)) throw notLonghaul(root, 200)
    yield* page.files
    cursor = page.cursor
  }
}
