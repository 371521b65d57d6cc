import { createHash } from 'node:crypto'
import { Follower } from '../integrity/follower.js'
import type { Call } from './call.js'
import type { Gauge } from './meter.js'
import type { Throttle } from './throttle.js'

/** What moving one file needs. */
export interface Transfer {
  call: Call
  gauge: Gauge
  throttle: Throttle
  connections: number
}

export function sha256Of(content: Buffer | string): string {
  return createHash('sha256').update(content).digest('hex')
}

export async function hashFile(
  path: string,
  size: number,
  signal: AbortSignal,
  options: { sums?: boolean } = {},
): Promise<{ sha256: string; sums: number[] }> {
  const follower = new Follower(path, options)
  try {
    return { sha256: await follower.digest(size, signal), sums: follower.sums() }
  } finally {
    follower.close()
  }
}
