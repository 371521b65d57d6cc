/** What the download engine takes from Node, for a browser. `scripts/build-page.mjs` puts this in those modules' place. */
import { newCrc, newSha256 } from '../upload/hashers.js'

const [crc, sha256] = await Promise.all([newCrc(), newSha256()])

export function crc32(bytes: Uint8Array): number {
  crc.update(bytes)
  return Number.parseInt(crc.end(), 16)
}

export function sha256Of(bytes: Uint8Array): string {
  sha256.update(bytes)
  return sha256.end()
}

/** Chromium keeps the memory of a buffer that is detached, and no longer counts it towards a collection. So they are left alone. */
export function freeChunks(): void {}

/** The page asks for no compression, and gives pieces no folder to wait in. */
function neverAsked(): Promise<never> {
  return Promise.reject(new Error('A browser cannot do this.'))
}

export { neverAsked as decompressed, neverAsked as openSpillFile }
