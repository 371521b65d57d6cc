import { Follower } from '../../integrity/follower.js'
import { withFile } from '../../platform/durable.js'
import { quoted } from '../../protocol/text.js'
import { LocalFileError } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Pool } from '../pool/pool.js'
import type { TransferResult } from '../types.js'
import type { Compression } from './compression.js'
import type { Gauge } from './progress.js'
import type { Throttle } from './throttle.js'

/** What moving one file needs. */
export interface Transfer {
  call: Call
  gauge: Gauge
  throttle: Throttle
  compression: Pick<Compression, 'advise' | 'watch'>
  pool: Pool
}

/** What a result says of the network. `due` is what this run had to deliver. */
export function costOf(
  due: number,
  bytesTransferred: number,
  connections?: number,
): Pick<TransferResult, 'bytesTransferred' | 'bytesSaved' | 'connections'> {
  return {
    bytesTransferred,
    ...(due > bytesTransferred && { bytesSaved: due - bytesTransferred }),
    ...(connections && bytesTransferred > 0 && { connections }),
  }
}

export async function hashFile(
  path: string,
  size: number,
  signal: AbortSignal,
  options: { sums?: boolean } = {},
): Promise<{ sha256: string; sums: number[] }> {
  const follower = new Follower(path, options)
  try {
    if (
      size === 0 &&
      (await withFile(path, 'r', (file) => file.read(Buffer.alloc(1), 0, 1, 0))).bytesRead > 0
    )
      throw new LocalFileError('unreadable', path, `${quoted(path)} has more content than its size says.`)
    return { sha256: await follower.digest(size, signal), sums: follower.sums() }
  } finally {
    follower.close()
  }
}
