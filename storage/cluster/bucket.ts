/**
 * What a cluster asks of its object store. Everything else in this folder is the same for any of them, so the code
 * for another service is one folder like `storage/s3/`. While the service is away, every call throws a 503 problem.
 */
import type { Readable } from 'node:stream'
import type { Span } from '../../protocol/wire.js'
import type { Location } from '../store.js'

export interface Bucket {
  readonly name: string
  /** Runs requests that are safe to repeat, a few times if need be, and turns their errors into problems or `Missing`. */
  attempt<T>(request: () => Promise<T>, signal?: AbortSignal): Promise<T>
  /** It must store nothing unless the bytes that reach the service have this `sha256`. */
  put(key: string, chunks: readonly Buffer[], sha256: string, signal?: AbortSignal): Promise<void>
  /** One try, with bytes that are still arriving. Returns the object's version, if it has one. */
  putOnce(key: string, length: number, content: AsyncIterable<Buffer>): Promise<string | undefined>
  /** One try, which belongs inside `attempt` together with the reading of its stream. */
  open(key: string, span?: Span, signal?: AbortSignal): Promise<Readable>
  /** Pages of the keys under `prefix`; with `asFolders`, of the folders directly under it. */
  list(prefix: string, asFolders?: boolean): AsyncIterable<string[]>
  remove(key: string, version?: string): Promise<void>
  /** Deletes every object under `prefix`, with its older versions. */
  purge(prefix: string, signal?: AbortSignal): Promise<void>
  beginMultipart(key: string): Promise<Multipart>
  /** Those that were begun under `prefix` and neither completed nor aborted. */
  unfinishedMultiparts(prefix: string): Promise<Multipart[]>
  /** Where other programs find an object. */
  locate(key: string): Location
  /** Tells the operator why the bucket could not be used at the start. */
  explain(error: unknown): { reason: string; option?: string }
  checkHealth(): Promise<void>
  close(): void
}

/** One large object that is being made out of parts, which count from 1. */
export interface Multipart {
  readonly key: string
  /** The parts that the service has already. */
  parts(): Promise<Map<number, { etag: string; size: number }>>
  /** Makes a part out of a whole object, inside the service. Returns its ETag, or undefined if the service cannot. */
  copyPart(number: number, key: string, signal: AbortSignal): Promise<string | undefined>
  /** Returns the part's ETag. */
  sendPart(number: number, length: number, content: () => Readable, signal: AbortSignal): Promise<string>
  complete(etags: string[]): Promise<void>
  abort(): Promise<void>
}

/** The object, the range of it, or the multipart upload is not there. */
export class Missing extends Error {}

export function unlessGone(error: unknown): undefined {
  if (error instanceof Missing) return undefined
  throw error
}
