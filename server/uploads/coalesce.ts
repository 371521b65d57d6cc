import { onAbort, Wakeup } from '../../platform/concurrency.js'
import { cooperate } from '../../platform/cooperate.js'
import { pauseSocket } from '../../platform/tuning/pause-socket.js'
import { Problem } from '../../protocol/problems.js'
import { KiB, MiB } from '../../protocol/wire.js'
import { Crowd } from '../fairness/crowd.js'
import type { Body } from './inputs.js'

/** What all uploads together may hold between the socket and the store. */
const BUDGET = 16 * MiB
const LARGEST_BATCH = MiB
/** A slow sender's bytes wait this long for company. */
const LINGER = 50
/** A sender of one-byte chunks must not fill memory with their wrappers. */
const MOST_CHUNKS = 512

/** More uploads than this have no second batch filling. */
const CROWD = 64

const readers = new Crowd()

/**
 * Gathers a body's chunks so that each write is large. The next batch fills while the last is being
 * written, and the socket is paused when it is full. After an interruption, what had arrived is still
 * yielded before the error is thrown, and nothing later is. An empty batch is a quiet moment.
 */
export async function* coalesce(
  { stream: body, party }: Pick<Body, 'stream' | 'party'>,
  signal: AbortSignal,
  { quietAfter, linger = LINGER }: { quietAfter?: number; linger?: number } = {},
): AsyncGenerator<Buffer[]> {
  const wakeup = new Wakeup()
  let chunks: Buffer[] = []
  let length = 0
  let outcome: { error?: unknown } | undefined
  let resumeSocket: (() => void) | undefined

  const isFull = (): boolean =>
    length >= Math.max(16 * KiB, Math.min(LARGEST_BATCH, BUDGET / (2 * readers.sizeFor(party)))) ||
    chunks.length >= MOST_CHUNKS
  const take = (chunk: Buffer): void => {
    chunks.push(chunk)
    length += chunk.length
    if (isFull()) body.pause()
    if (chunks.length === 1 || isFull()) wakeup.wake()
  }
  const stop = (error?: unknown): void => {
    outcome ??= { error }
    body.off('data', take).pause()
    wakeup.wake()
  }
  const ended = (): void => stop()
  const cut = (error?: unknown): void =>
    stop(
      error instanceof Problem
        ? error
        : new Problem('request_interrupted', 'The request ended before its body was complete.'),
    )

  if (body.readableEnded)
    throw new Error('The request body was already read. Mount Longhaul before body parsers.')
  const leave = readers.enter(party)
  body.on('data', take).once('end', ended).once('close', cut).on('error', cut).resume()
  if (body.destroyed) cut()
  const unlink = onAbort(signal, () => stop(signal.reason))
  try {
    while (!outcome || chunks.length > 0) {
      if (!outcome && chunks.length === 0) await wakeup.wait(undefined, quietAfter)
      if (!outcome && chunks.length > 0 && !isFull()) await wakeup.wait(undefined, linger)
      const batch = chunks
      chunks = []
      length = 0
      // In a crowd, what cannot be handled yet is better left with the kernel.
      if (readers.sizeFor(party) > CROWD) resumeSocket = pauseSocket(body)
      else if (!outcome) body.resume()
      yield batch
      await cooperate()
      resumeSocket?.()
      resumeSocket = undefined
      if (!outcome && !isFull()) body.resume()
    }
    if (outcome.error) throw outcome.error
  } finally {
    leave()
    unlink()
    stop()
    resumeSocket?.()
    body.off('end', ended).off('close', cut)
  }
}
