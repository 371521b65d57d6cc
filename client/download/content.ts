/** The bytes of a download, and what is said of them, whichever kind of server it is from. */

import { quoted } from '../../protocol/text.js'
import { BLOCK_SIZE } from '../../protocol/wire.js'
import { withoutPassword } from '../http/urls.js'
import { term } from '../terms.js'
import { costOf, type Transfer } from '../transfer/transfer.js'
import type { TransferResult } from '../types.js'
import { checkedBlocks } from './checked-blocks.js'
import { fetchSpans } from './fetch-pooled.js'
import { fetchSpan } from './fetch-span.js'
import type { Remote } from './remote.js'
import { mismatch } from './run.js'

/** How long an unchecked server's bytes are gathered before they are passed on. */
const LINGER = 250

/** Yields up to 1 MiB at a time. Each piece's memory is used again two pieces later, and what is `borrowed` can be given back after the last. */
export function contentOf(
  transfer: Transfer,
  remote: Remote,
  start: number,
  end: number | null,
  borrowed: Buffer[] = [],
): AsyncIterable<Buffer> {
  return remote.longhaul
    ? checkedBlocks(transfer, remote, start, end, borrowed)
    : gathered(transfer, remote, start, end)
}

async function* gathered(
  transfer: Transfer,
  remote: Remote,
  start: number,
  end: number | null,
): AsyncGenerator<Buffer> {
  let buffer = Buffer.allocUnsafeSlow(BLOCK_SIZE)
  let spare = Buffer.allocUnsafeSlow(BLOCK_SIZE)
  let filled = 0
  let passedAt = Date.now()
  const flow =
    end === null ? fetchSpan(transfer, remote, start, end) : fetchSpans(transfer, remote, [{ start, end }])
  for await (const chunk of flow) {
    transfer.gauge.advance(chunk.length)
    for (let done = 0; done < chunk.length; ) {
      const copied = chunk.copy(buffer, filled, done)
      done += copied
      filled += copied
      if (filled < buffer.length && Date.now() - passedAt < LINGER) continue
      yield buffer.subarray(0, filled)
      ;[buffer, spare, filled, passedAt] = [spare, buffer, 0, Date.now()]
    }
  }
  if (filled > 0) yield buffer.subarray(0, filled)
}

/** Takes on the SHA-256 that the caller expects, and refuses at once if the server says otherwise. */
export function announce({ call }: Transfer, remote: Remote, expected: string | undefined): void {
  if (expected && remote.sha256 && expected !== remote.sha256) throw mismatch(remote, remote.sha256, expected)
  remote.sha256 ??= expected
  const { encoding } = remote
  if (encoding)
    call.warn(
      'limited',
      `The server sends ${quoted(remote.name)} compressed with ${quoted(encoding)}, unasked. It is kept that way.`,
    )
  if (remote.longhaul?.record.state === 'receiving') {
    call.notice('waiting', `${quoted(remote.name)} is still being uploaded; following it to its end.`)
  }
}

export function resultOf(
  { call, gauge, pool }: Transfer,
  remote: Remote,
  facts: Pick<TransferResult, 'size' | 'sha256' | 'resumedFrom' | 'skipped' | 'path'>,
): TransferResult {
  const { size, sha256, resumedFrom, ...rest } = facts
  const verified = remote.sha256 === sha256
  if (!verified) {
    const lacks = remote.size === null ? 'neither a checksum nor a length' : 'no checksum'
    call.warn(
      'unverified',
      `${quoted(remote.name)} could not be verified: the server gives ${lacks}. Pass ${term('sha256')} to check it.`,
    )
  }
  gauge.reset(size, size)
  const id = remote.longhaul?.id ?? null
  return {
    id,
    url: withoutPassword(remote.url),
    name: remote.name,
    size,
    sha256,
    verified,
    resumedFrom,
    ...costOf(size - resumedFrom, gauge.bytes, pool.average),
    ...rest,
  }
}
