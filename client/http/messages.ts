/** What a way of sending requests must offer. The library has one on undici, and the page one on the browser's own. */

export interface Request {
  method: 'GET' | 'HEAD' | 'POST' | 'PUT' | 'PATCH' | 'DELETE' | 'OPTIONS'
  url: URL
  headers?: Record<string, string>
  /** A function, because a redirect needs the body again. */
  body?: () => AsyncIterable<Buffer> | Buffer | Blob | string
  /** About how long a body is that has no `Content-Length`. */
  length?: number
  /** How fast the last body went, in bytes a millisecond. Without it, the slowest link is assumed. */
  rate?: number
  /** The root of the Longhaul server that must be the one to answer. */
  root?: URL
  /** Requests with the same `line` follow each other on one connection, which no others use. */
  line?: object
  /** Hears how much of a blob has left. */
  onSent?(bytes: number): void
}

export interface Response {
  status: number
  statusText: string
  /** Where the answer came from, after redirects. */
  url: URL
  header(name: string): string | undefined
  /** Use exactly one of these four. A chunk is valid only until the next is asked for. */
  chunks(): AsyncIterable<Buffer>
  bytes(): Promise<Buffer>
  text(): Promise<string>
  discard(): void
}

/** In milliseconds, from `Server-Timing`: the server's `work` after a body had come, or how long it was `busy` with anything. */
export function serverTime(response: Response | undefined, name: 'work' | 'busy'): number {
  return Number(new RegExp(`${name};dur=(\\d+)`).exec(response?.header('server-timing') ?? '')?.[1] ?? 0)
}

export interface Transport {
  /** The roots of the servers that are known to be Longhaul. */
  readonly known: Set<string>
  /** Those among them whose last answer showed that they take packed bodies, as all but the first release do. */
  readonly packing: Set<string>
  /** How fast the last upload went, in bytes a millisecond. */
  uploadRate: number | undefined
  /** `home` is the origin that the caller named. Network failures become setbacks; any status is returned. */
  send(request: Request, home: string, signal: AbortSignal): Promise<Response>
  hangUp?(line: object): void
}
