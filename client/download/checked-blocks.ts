/** Reads a file on a Longhaul server block by block, passing on none that has not matched its checksum. */

import { awakeTime } from '../../platform/awake-time.js'
import { crc32 } from '../../platform/checksums.js'
import { formatDuration, quoted } from '../../protocol/text.js'
import { isWhole } from '../../protocol/tree.js'
import { BLOCK_SIZE, blockCount, blockOf, blockStart, LIMITS } from '../../protocol/wire.js'
import { awaitChange, awaitSha256, checkBlock, fetchSums, SUMS_AT_ONCE } from '../api/requests.js'
import { hasStatus, IntegrityError, UnavailableError } from '../errors.js'
import type { Call } from '../http/call.js'
import { TransientError } from '../http/retry.js'
import { borrow } from '../transfer/buffers.js'
import type { Transfer } from '../transfer/transfer.js'
import { fetchSpans } from './fetch-pooled.js'
import { fetchSpan } from './fetch-span.js'
import type { Remote } from './remote.js'

/** The same wrong bytes this often may be the disk's doing. If the server finds them sound, they get the rest of the tries. */
const REPEATS = { askServer: 3, giveUp: 8 }

type Longhaul = NonNullable<Remote['longhaul']>

/**
 * Yields the file from `start`, a block boundary, to `end`; with `end` null, to wherever its upload ends.
 * A block's memory is used again two blocks later. It is borrowed, and noted in `buffers`.
 */
export async function* checkedBlocks(
  transfer: Transfer,
  remote: Remote,
  start: number,
  end: number | null,
  buffers: Buffer[],
): AsyncGenerator<Buffer> {
  const { call, gauge } = transfer
  const file = remote.longhaul as Longhaul
  for (let position = start; position !== end; ) {
    const available = await availableBeyond(transfer, remote, position)
    if (available <= position) return
    const blocks = file.record.published && !file.record.sha256 ? LIMITS.sumsOnDemand : SUMS_AT_ONCE
    const limit = Math.min(available, end ?? available, position + blocks * BLOCK_SIZE)
    const sums = await sumsOf(call, file, blockOf(position), blockCount(limit))
    let index = 0
    let filled = 0
    const span = { start: position, end: limit }
    for await (const chunk of remote.base?.patch(transfer, remote, span) ??
      fetchSpans(transfer, remote, [span])) {
      gauge.advance(chunk.length)
      for (let done = 0; done < chunk.length; ) {
        const turn = blockOf(position - start) % 2
        buffers[turn] ??= borrow(remote.size ?? BLOCK_SIZE)
        const length = Math.min(BLOCK_SIZE, limit - position)
        const copied = chunk.copy(buffers[turn], filled, done, Math.min(chunk.length, done + length - filled))
        done += copied
        filled += copied
        if (filled < length) continue
        const block = buffers[turn].subarray(0, length)
        const expected = sums[index++] as number
        if (crc32(block) !== expected) await fetchAgain(transfer, remote, block, position, expected)
        position += length
        filled = 0
        yield block
      }
    }
  }
}

/** A joined or adopted file has its checksums only once it is ready. */
export async function sumsOf(call: Call, file: Longhaul, first: number, end: number): Promise<number[]> {
  try {
    return await fetchSums(call, file, first, end)
  } catch (error) {
    if (!hasStatus(error, 409)) throw error
    await awaitSha256(call, file)
    return fetchSums(call, file, first, end)
  }
}

/** How far the file can be read, waiting until that is past `position` or the file is whole. */
async function availableBeyond({ call, gauge }: Transfer, remote: Remote, position: number): Promise<number> {
  const file = remote.longhaul as Longhaul
  let grewAt = awakeTime()
  for (;;) {
    const { record } = file
    // The server holds back a file whose declared SHA-256 it has yet to confirm.
    const isHeld = Boolean(record.metadata.sha256) && record.state !== 'ready'
    if (record.size !== remote.size) gauge.reset(position, record.size)
    remote.size = record.size
    if (!isHeld && isWhole(record)) return record.offset
    if (!isHeld && blockStart(record.offset) > position) return blockStart(record.offset)
    if (record.state === 'receiving' && awakeTime() - grewAt > Math.max(call.retryFor, 1000)) {
      const idle = `The upload of ${quoted(remote.name)} has not grown for ${formatDuration(awakeTime() - grewAt)}.`
      throw new UnavailableError(`${idle} Run the same command again to resume.`)
    }
    const beyond = Math.min(position + BLOCK_SIZE, record.size ?? Number.POSITIVE_INFINITY) - 1
    file.record = await awaitChange(call, file, isHeld ? undefined : beyond)
    if (file.record.offset > record.offset) grewAt = awakeTime()
  }
}

/** Mends `block` in place, on a connection of its own, so that nothing else is fetched twice. */
async function fetchAgain(
  transfer: Transfer,
  remote: Remote,
  block: Buffer,
  position: number,
  expected: number,
): Promise<void> {
  const retrier = transfer.call.retrier()
  const index = blockOf(position)
  remote.base?.noteMismatch()
  const file = remote.longhaul as Longhaul
  let verdict: 'sound' | 'damaged' | undefined
  for (let repeats = 1, last = crc32(block); repeats < REPEATS.giveUp; ) {
    if (repeats === REPEATS.askServer) {
      verdict = await checkBlock(transfer.call, file, index)
      // The server looks only at finished files.
      if (verdict === 'sound' && file.record.state !== 'ready') verdict = undefined
      if (verdict !== 'sound') break
    }
    await retrier.after(new TransientError(`Block ${index} of ${quoted(remote.name)} arrived damaged.`))
    let filled = 0
    for await (const chunk of fetchSpan(transfer, remote, position, position + block.length))
      filled += chunk.copy(block, filled)
    const sum = crc32(block)
    if (sum === expected) return
    repeats = sum === last ? repeats + 1 : 1
    last = sum
  }
  const where = `block ${index} (bytes ${position} to ${position + block.length - 1})`
  const message = {
    sound: `is sound on the server, but keeps arriving altered in ${where}. Try another network, or HTTPS.`,
    damaged: `is damaged on the server, in ${where}. It must be uploaded again.`,
    unknown: `is damaged on the server or on the way, in ${where}. Verify it there, or try another network.`,
  }[verdict ?? 'unknown']
  throw new IntegrityError('block_damaged', `${quoted(remote.name)} ${message}`, [index])
}
