/** The checksums of the code that the page shares. The page's build puts its own in their place. */
import { createHash } from 'node:crypto'

export { crc32 } from 'node:zlib'

export function sha256Of(content: Buffer | string): string {
  return createHash('sha256').update(content).digest('hex')
}
