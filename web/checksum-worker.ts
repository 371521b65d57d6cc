/** Reads files and computes their checksums, off the page's thread. */

import { BLOCK_SIZE } from '../protocol/wire.js'
import { piecesOf } from './reading.js'
import { newCrc, newSha256 } from './upload/hashers.js'

export type Order = { kind: 'scan' | 'sums'; blob: Blob } | { kind: 'read'; blob: Blob; sizes: number[] }
/** A scan reports its blocks' checksums as it goes. The last report is empty if the file could not be read. */
export interface Report {
  sums?: number[]
  sha256?: string
  read?: { content: ArrayBuffer; sha256s: string[] }
}

const READ_SIZE = 2 * BLOCK_SIZE

async function scan(blob: Blob, withSha256: boolean, port: MessagePort): Promise<Report> {
  let isWanted = true
  port.onmessage = (): void => {
    isWanted = false
  }
  const crc = await newCrc()
  const sha256 = withSha256 ? await newSha256() : undefined
  let position = 0
  for await (let piece of piecesOf(blob, READ_SIZE)) {
    if (!isWanted) return {}
    sha256?.update(piece)
    while (piece.length > 0) {
      const part = piece.subarray(0, BLOCK_SIZE - (position % BLOCK_SIZE))
      crc.update(part)
      position += part.length
      piece = piece.subarray(part.length)
      if (position % BLOCK_SIZE === 0 || position === blob.size)
        port.postMessage({ sums: [Number.parseInt(crc.end(), 16)] } satisfies Report)
    }
  }
  return position === blob.size ? { sha256: sha256?.end() ?? '' } : {}
}

async function read(blob: Blob, sizes: number[]): Promise<Report> {
  const hash = await newSha256()
  const content = await blob.arrayBuffer()
  let end = 0
  const sha256s = sizes.map((size) => {
    end += size
    hash.update(new Uint8Array(content, end - size, size))
    return hash.end()
  })
  return content.byteLength === end ? { read: { content, sha256s } } : {}
}

addEventListener('message', async ({ data: order, ports }: MessageEvent<Order>) => {
  const port = ports[0] as MessagePort
  const work =
    order.kind === 'read' ? read(order.blob, order.sizes) : scan(order.blob, order.kind === 'scan', port)
  const report = await work.catch((): Report => ({}))
  port.postMessage(report, report.read ? [report.read.content] : [])
})
