/**
 * The one way that a file comes down. A run finds what earlier runs left, fetches the rest in order, and compares the
 * SHA-256 with the one that was promised; if the local bytes were at fault, it mends them and tries again. What differs
 * between a file, a pipe and a decrypted file is in its `Sink`.
 */
import { formatSize, quoted } from '../../protocol/text.js'
import { awaitSha256 } from '../api/requests.js'
import { IntegrityError } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Remote } from './remote.js'

export interface Sink {
  /** Returns how much earlier runs have left that it can go on from. */
  open?(): Promise<number>
  /** Fetches all that is missing. `isAuthentic` if every byte has proved so in this go, which needs no checksum. */
  fill(): Promise<{ size: number; sha256: string; isAuthentic?: boolean }>
  /** The SHA-256 is wrong, for the `nth` time. Returns true if it has dropped bytes that `fill` may now put right. */
  mend?(nth: number): Promise<boolean>
}

export interface Downloaded {
  size: number
  sha256: string
  resumedFrom: number
}

export async function runDownload(call: Call, remote: Remote, sink: Sink): Promise<Downloaded> {
  const resumedFrom = (await sink.open?.()) ?? 0
  if (resumedFrom > 0)
    call.notice('resuming', `Resuming ${quoted(remote.name)} at ${formatSize(resumedFrom)}.`)
  for (let nth = 1; ; nth++) {
    const { size, sha256, isAuthentic } = await sink.fill()
    const promised = (await promisedSha256(call, remote)) ?? (isAuthentic ? sha256 : undefined)
    remote.sha256 = promised
    if (promised === undefined || promised === sha256) return { size, sha256, resumedFrom }
    if (!(await sink.mend?.(nth))) throw mismatch(remote, sha256, promised)
  }
}

/** What the whole file must hash to, if anybody says. */
export async function promisedSha256(call: Call, remote: Remote): Promise<string | undefined> {
  if (!remote.longhaul) return remote.sha256
  const stored = remote.longhaul.record.sha256 ?? (await awaitSha256(call, remote.longhaul))
  if (remote.sha256 && remote.sha256 !== stored) throw mismatch(remote, stored, remote.sha256)
  remote.sha256 = stored
  return stored
}

export function mismatch(remote: Remote, actual: string, expected: string): IntegrityError {
  return new IntegrityError(
    'digest_mismatch',
    `${quoted(remote.name)} has the SHA-256 ${actual}, not ${expected}.`,
  )
}
