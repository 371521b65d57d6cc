/** Reads files and computes their checksums, off the page's thread. */
import { sha256 } from '@noble/hashes/sha2'
import { bytesToHex } from '@noble/hashes/utils'
import { buf as crc32 } from 'crc-32'
import { BLOCK_SIZE } from '../protocol/wire.js'

export interface Job {
  kind: 'sums' | 'sha256'
  blob: Blob
  reply: MessagePort
}

const READ_SIZE = 4 * BLOCK_SIZE

async function work({ kind, blob, reply }: Job): Promise<number[] | string> {
  let isWanted = true
  reply.onmessage = (): void => {
    isWanted = false
  }
  const hash = sha256.create()
  const sums: number[] = []
  for (let start = 0; start < blob.size && isWanted; start += READ_SIZE) {
    const bytes = new Uint8Array(await blob.slice(start, start + READ_SIZE).arrayBuffer())
    if (kind === 'sha256') hash.update(bytes)
    else
      for (let at = 0; at < bytes.length; at += BLOCK_SIZE)
        sums.push(crc32(bytes.subarray(at, at + BLOCK_SIZE)) >>> 0)
  }
  return kind === 'sha256' ? bytesToHex(hash.digest()) : sums
}

addEventListener('message', ({ data: job }: MessageEvent<Job>) => {
  work(job).then(
    (value) => job.reply.postMessage({ value }),
    () => job.reply.postMessage({}),
  )
})
