/** Whether the file at a URL is the one that a `.part` file holds the start of. */

import { sha256Of } from '../../platform/checksums.js'
import { readFully, withFile } from '../../platform/durable.js'
import { KiB, type Span } from '../../protocol/wire.js'
import type { Transfer } from '../transfer/transfer.js'
import { fetchSpan } from './fetch-span.js'
import type { Remote, UrlFingerprints } from './remote.js'

const SIGNING_NAME =
  /^(x-amz-|x-goog-|x-oss-|q-)|sig|token|auth|expir|hash|hmac|nonce|policy|credential|accessid|accesskeyid|key-pair|^(s|e|t|ts|exp|md5|st|se|sp|sr|sv|sk\w+)$/i
/** A signature, or a time in seconds. */
const SIGNING_VALUE = /^((?=.*\d)(?=.*[a-z])[\w+/=~.-]{20,}|\d{10})$/i
const NAMING_NAME = /id$|uuid|file|name|path|object|vol|part|version|rev/i
const SAMPLE = 32 * KiB

export function fingerprintsOf(url: URL): UrlFingerprints {
  const kept = [...url.searchParams].filter(
    ([name, value]) => !SIGNING_NAME.test(name) && (NAMING_NAME.test(name) || !SIGNING_VALUE.test(value)),
  )
  const print = (query: unknown): string =>
    sha256Of(JSON.stringify([url.origin, url.pathname, query])).slice(0, 32)
  return { exact: print(url.search), unsigned: print(kept.sort()) }
}

/** Whether `saved` may have led to this file: two URLs that differ only in their signatures name the same one. */
export function isNamedAlike(saved: UrlFingerprints | undefined, remote: Remote): boolean {
  return !saved || saved.unsigned === remote.fingerprints?.unsigned || remote.sha256 !== undefined
}

/** Compares some of a local file's `spans` with the remote one, where a size and a date are all else that there is. */
export async function samplesMatch(
  transfer: Transfer,
  remote: Remote,
  path: string,
  spans: Span[],
): Promise<boolean> {
  const first = spans[0]
  const last = spans.at(-1)
  if (!first || !last) return true
  const samples = [
    { start: first.start, end: first.end },
    { start: Math.floor((first.start + first.end) / 2), end: first.end },
    { start: Math.max(last.start, last.end - SAMPLE), end: last.end },
  ]
  const uncounted = { ...transfer, gauge: { ...transfer.gauge, count: (): void => {} } }
  for (const { start, end } of samples.slice(0, remote.takesRanges === false ? 1 : undefined)) {
    const ours = Buffer.alloc(Math.min(SAMPLE, end - start))
    await withFile(path, 'r', (file) => readFully(file, ours, start))
    let done = 0
    for await (const chunk of fetchSpan(
      uncounted,
      { ...remote, opening: undefined },
      start,
      start + ours.length,
    )) {
      if (!chunk.equals(ours.subarray(done, done + chunk.length))) return false
      done += chunk.length
    }
  }
  return true
}
