/** Brings a `.part` file to the point where it is whole, on disk and hashed. */
import { lstat, stat } from 'node:fs/promises'
import { Follower } from '../../integrity/follower.js'
import { gapsIn, lengthOf, spansOfBlocks } from '../../protocol/spans.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { isWhole } from '../../protocol/tree.js'
import { BLOCK_SIZE, blockCount, blockOf, blockStart, type Span } from '../../protocol/wire.js'
import type { Call } from '../http/call.js'
import { giveBack } from '../transfer/buffers.js'
import { hashFile, type Transfer } from '../transfer/transfer.js'
import { sumsOf } from './checked-blocks.js'
import { contentOf } from './content.js'
import type { PartFile } from './part-file.js'
import type { Remote } from './remote.js'
import type { Sink } from './run.js'
import { isNamedAlike, samplesMatch } from './same-file.js'

export function partSink(transfer: Transfer, remote: Remote, part: PartFile): Sink {
  const { call, gauge } = transfer
  const source = sourceOf(remote)
  const origin =
    source === undefined ? undefined : { source, url: remote.fingerprints, pageOrigin: remote.pageOrigin }
  let isResumed = false
  let isMending = false
  const begin = async (spans: Span[]): Promise<number> => {
    await part.begin(origin, spans)
    gauge.reset(lengthOf(spans), remote.size)
    isResumed = spans.length > 0
    return lengthOf(spans)
  }
  return {
    open: async () => begin(await usableSpans(transfer, remote, part, source)),
    fill: () => fetchMissing(transfer, remote, part, isMending),
    async mend(nth) {
      const size = lengthOf(part.spans)
      // The bytes were right when they came, so the .part file was damaged here.
      let sound = remote.longhaul ? await matchingSpans(call, remote, part.path) : []
      // Or else the base has bytes that differ and have the same checksums.
      if (remote.base && lengthOf(sound) === size) sound = []
      remote.base = undefined
      if (nth > 1 || lengthOf(sound) === size || !(remote.longhaul || isResumed)) {
        await part.remove()
        return false
      }
      const again = formatSize(size - (await begin(sound)))
      call.notice('repairing', `${quoted(part.path)} was damaged; fetching ${again} of it again.`)
      isMending = true
      return true
    },
  }
}

/** What the checkpoint knows the content by. */
export function sourceOf(remote: Remote): string | undefined {
  if (remote.longhaul) return remote.version
  if (remote.takesRanges === false) return undefined
  return remote.version === undefined
    ? remote.sha256
    : `${remote.url.origin}${remote.url.pathname} ${remote.version} ${remote.size}${remote.encoding ?? ''}`
}

async function usableSpans(
  transfer: Transfer,
  remote: Remote,
  part: PartFile,
  source: string | undefined,
): Promise<Span[]> {
  const { call } = transfer
  const length = await part.length()
  if (source === undefined) {
    const lack = remote.takesRanges === false ? 'ignores ranges' : 'gives no validator'
    if (remote.size !== 0)
      call.notice('limited', `The server ${lack}, so ${quoted(remote.name)} cannot be resumed.`)
    return []
  }
  if (length === 0) return []
  const saved = await part.readCheckpoint()
  if (!saved) {
    const spans = remote.longhaul ? await matchingSpans(call, remote, part.path) : []
    return spans.length > 0 && (await part.renew(spans)) ? spans : []
  }
  if (saved.source !== source) {
    call.notice('restarting', `${quoted(remote.name)} has been replaced on the server; starting over.`)
    return []
  }
  // The file may have been cut short since. Checked blocks can only be continued from a boundary.
  const reach = Math.min(length, remote.size ?? length)
  const limit = remote.longhaul && reach !== remote.size ? blockStart(reach) : reach
  const spans = saved.spans
    .map(({ start, end }) => ({ start, end: Math.min(end, limit) }))
    .filter(({ start, end }) => start < end)
  // A size and a date do not make two URLs one file.
  if (remote.longhaul || saved.url?.exact === remote.fingerprints?.exact) return spans
  if (isNamedAlike(saved.url, remote) && (await samplesMatch(transfer, remote, part.path, spans)))
    return spans
  call.notice('restarting', `${quoted(part.path)} is of another file; starting over.`)
  return []
}

/** Whether a file that no checkpoint speaks for holds nothing but the start of this download. */
export async function isStartOf(call: Call, remote: Remote, path: string): Promise<boolean> {
  const stats = await lstat(path)
  if (
    !remote.longhaul ||
    !stats.isFile() ||
    stats.size < BLOCK_SIZE ||
    stats.size > remote.longhaul.record.offset
  )
    return false
  return lengthOf(await matchingSpans(call, remote, path)) >= blockStart(stats.size)
}

/** Reads the file, and keeps the blocks that match the server's checksums. */
async function matchingSpans(call: Call, remote: Remote, path: string): Promise<Span[]> {
  const file = remote.longhaul as NonNullable<Remote['longhaul']>
  const { offset } = file.record
  const length = Math.min((await stat(path)).size, offset)
  const blocks = isWhole(file.record) && length === offset ? blockCount(length) : blockOf(length)
  const theirs = await sumsOf(call, file, 0, blocks)
  const ours = (await hashFile(path, length, call.signal, { sums: true })).sums
  return spansOfBlocks(length, (block) => block < blocks && ours[block] === theirs[block])
}

/** The SHA-256 is computed behind the writes as they go. */
async function fetchMissing(
  transfer: Transfer,
  remote: Remote,
  part: PartFile,
  isMending: boolean,
): ReturnType<Sink['fill']> {
  const { call, gauge } = transfer
  const follower = new Follower(part.path)
  if (part.prefixLength > 0 && remote.takesRanges !== false) {
    remote.opening?.discard()
    remote.opening = undefined
  }
  const reached = part.spans.at(-1)?.end ?? 0
  const gaps: { start: number; end: number | null }[] = gapsIn(part.spans, remote.size ?? reached)
  if (remote.size === null) gaps.push({ start: reached, end: null })
  try {
    follower.follow(part.prefixLength)
    for (const { start, end } of gaps) {
      const filling = { isMending: isMending && reached > 0, size: remote.size }
      const borrowed: Buffer[] = []
      await part.fill(contentOf(transfer, remote, start, end, borrowed), start, follower, filling)
      giveBack(borrowed)
    }
    gauge.verifying()
    const flushing = part.flush()
    const size = lengthOf(part.spans)
    const sha256 = await follower.digest(size, call.signal)
    await flushing
    return { size, sha256 }
  } finally {
    follower.close()
  }
}
