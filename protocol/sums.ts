/** Block checksums as bytes and as a header. */
import { SUM_SIZE } from './wire.js'

export function packSums(sums: readonly number[]): Uint8Array {
  const view = new DataView(new ArrayBuffer(sums.length * SUM_SIZE))
  for (const [index, sum] of sums.entries()) view.setUint32(index * SUM_SIZE, sum)
  return new Uint8Array(view.buffer)
}

export function unpackSums(bytes: Uint8Array): number[] {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength)
  const length = Math.floor(bytes.byteLength / SUM_SIZE)
  return Array.from({ length }, (_, index) => view.getUint32(index * SUM_SIZE))
}

export function encodeSums(sums: readonly number[]): string {
  return btoa(String.fromCharCode(...packSums(sums)))
}

export function decodeSums(header: string): number[] | undefined {
  try {
    const bytes = Uint8Array.from(atob(header), (byte) => byte.charCodeAt(0))
    return bytes.length % SUM_SIZE === 0 ? unpackSums(bytes) : undefined
  } catch {
    return undefined
  }
}
