/** Whether the file at a URL is the one that a `.part` file holds the start of. */
import { KiB, type Span } from '../../protocol/wire.js'
import { sha256Of, type Transfer } from '../transfer/transfer.js'
import { fetchSpan } from './fetch-span.js'
import type { PartFile } from './part-file.js'
import type { Remote, UrlPrints } from './remote.js'

const SIGNING_NAME =
  /^(x-amz-|x-goog-|x-oss-|q-)|sig|token|auth|expir|hash|hmac|nonce|policy|credential|accessid|accesskeyid|key-pair|^(s|e|t|ts|exp|md5|st|se|sp|sr|sv|sk\w+)$/i
/** A signature, or a time in seconds. */
const SIGNING_VALUE = /^((?=.*\d)(?=.*[a-z])[\w+/=~.-]{20,}|\d{10})$/i
const SAMPLE = 32 * KiB

export function printsOf(url: URL): UrlPrints {
  const kept = [...url.searchParams].filter(
    ([name, value]) => !SIGNING_NAME.test(name) && !SIGNING_VALUE.test(value),
  )
  const print = (query: unknown): string =>
    sha256Of(JSON.stringify([url.origin, url.pathname, query])).slice(0, 32)
  return { exact: print(url.search), unsigned: print(kept.sort()) }
}

/** A signature may be all that names a file, so under a new one some of the bytes are compared as well. */
export async function samplesMatch(
  transfer: Transfer,
  remote: Remote,
  part: PartFile,
  spans: Span[],
): Promise<boolean> {
  const [first, last] = [spans[0], spans.at(-1)]
  if (!first || !last) return true
  const samples = [
    { start: first.start, end: first.end },
    { start: Math.floor((first.start + first.end) / 2), end: first.end },
    { start: Math.max(last.start, last.end - SAMPLE), end: last.end },
  ]
  const uncounted = { ...transfer, gauge: { ...transfer.gauge, count: (): void => {} } }
  for (const { start, end } of samples) {
    const ours = await part.read(start, Math.min(end, start + SAMPLE))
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
