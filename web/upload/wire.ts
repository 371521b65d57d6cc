/** The requests of one upload. Each is one attempt. */
import { type DetailedError, Upload } from 'tus-js-client'
import type { RequestSizer } from '../../client/upload/request-sizer.js'
import { encodeMetadata } from '../../protocol/metadata.js'
import { decodeSums, encodeSums, unpackSums } from '../../protocol/sums.js'
import {
  BLOCK_SIZE,
  blockCount,
  blockOf,
  HEADER,
  STAY_HEAD,
  SUM_SIZE,
  TUS_VERSION,
} from '../../protocol/wire.js'
import { FROM_SCRIPT, filePath, RequestError, ROOT, request, unreachable } from '../api.js'
import { blockSums } from './checksums.js'
import type { Remembered } from './memory.js'

const TUS = { 'tus-resumable': TUS_VERSION }
const STALL_TIMEOUT = 30_000
const CHECK_STEP = 64

/** Returns the upload's id. */
export async function create({ key, name }: Remembered, file: File, signal: AbortSignal): Promise<string> {
  const metadata = {
    filename: name,
    lastModified: String(file.lastModified),
    ...(file.type && { filetype: file.type }),
  }
  const headers = {
    ...TUS,
    [HEADER.uploadKey]: key,
    'upload-length': String(file.size),
    'upload-metadata': encodeMetadata(metadata),
  }
  const response = await request('files', { method: 'POST', headers, signal })
  return response.headers.get('location')?.split('/').at(-1) ?? unreachable()
}

/** Compares everything that the server has with `file`. */
export async function matchesSent(
  id: string,
  file: File,
  signal: AbortSignal,
  onChecked: (position: number) => void,
): Promise<boolean> {
  const { headers } = await request(filePath(id), {
    method: 'HEAD',
    headers: { ...TUS, ...STAY_HEAD },
    signal,
  })
  const offset = Number(headers.get('upload-offset'))
  if (Number(headers.get('upload-length')) !== file.size) return false
  for (let first = 0; first < blockCount(offset); first += CHECK_STEP) {
    const wholeEnd = Math.min(first + CHECK_STEP, blockOf(offset))
    const end = Math.min(offset, (first + CHECK_STEP) * BLOCK_SIZE)
    const range = `bytes=${first * SUM_SIZE}-${wholeEnd * SUM_SIZE - 1}`
    const listed =
      wholeEnd > first
        ? await request(`api/${filePath(id)}/blocks`, { headers: { range }, signal })
        : undefined
    const theirs = listed ? unpackSums(new Uint8Array(await listed.arrayBuffer().catch(unreachable))) : []
    if (end % BLOCK_SIZE !== 0) theirs.push(...(decodeSums(headers.get(HEADER.tailSum) ?? '') ?? []))
    if (String(await blockSums(file, first * BLOCK_SIZE, end, signal)) !== String(theirs)) return false
    onChecked(end)
  }
  return true
}

interface SendEvents {
  onPosition(position: number): void
  /** The server has said how much it has. */
  onOffset(offset: number): void
  onRequest(length: number): void
}

/**
 * Sends the rest of the file with tus-js-client. Given an endpoint, that library starts a new upload when
 * HEAD fails, even with a 5xx. So it is given only the upload's URL, and its failures come back to us.
 */
export function sendRest(
  id: string,
  file: File,
  sizer: RequestSizer,
  signal: AbortSignal,
  events: SendEvents,
): Promise<void> {
  const attempt = new AbortController()
  const stopped = AbortSignal.any([signal, attempt.signal])
  let watchdog: ReturnType<typeof setTimeout>
  let startedAt = 0
  const expectNews = (): void => {
    clearTimeout(watchdog)
    watchdog = setTimeout(() => attempt.abort(new RequestError()), STALL_TIMEOUT)
  }
  return new Promise<void>((resolve, reject) => {
    const upload = new Upload(file, {
      uploadUrl: ROOT + filePath(id),
      headers: FROM_SCRIPT,
      chunkSize: sizer.size,
      retryDelays: null,
      storeFingerprintForResuming: false,
      onBeforeRequest: async (sending) => {
        if (sending.getMethod() === 'HEAD')
          for (const [name, value] of Object.entries(STAY_HEAD)) sending.setHeader(name, value)
        clearTimeout(watchdog)
        if (sending.getMethod() === 'PATCH') {
          const start = Number(sending.getHeader('Upload-Offset'))
          const end = Math.min(file.size, start + (upload.options.chunkSize as number))
          const sums = await blockSums(file, start, end, stopped).catch((error: unknown) =>
            attempt.abort(error),
          )
          sending.setHeader(HEADER.blockSums, encodeSums(sums ?? []))
          events.onRequest(end - start)
        }
        stopped.throwIfAborted()
        startedAt = performance.now()
        expectNews()
      },
      onAfterResponse: (_sent, response) => {
        const offset = response.getHeader('Upload-Offset')
        if (offset) events.onOffset(Number(offset))
      },
      onProgress: (position) => {
        expectNews()
        events.onPosition(position)
      },
      onChunkComplete: (length) => {
        sizer.succeeded(length, performance.now() - startedAt)
        upload.options.chunkSize = sizer.size
      },
      onSuccess: () => resolve(),
      onError: (error) => {
        const response = (error as DetailedError).originalResponse
        reject(
          new RequestError(response?.getStatus(), (name) => response?.getHeader(name), response?.getBody()),
        )
      },
    })
    signal.throwIfAborted()
    stopped.addEventListener('abort', () => {
      void upload.abort()
      reject(stopped.reason)
    })
    upload.start()
  }).finally(() => {
    clearTimeout(watchdog)
    attempt.abort()
  })
}
