/** A remote name is anybody's text. These make path segments of it that stay where they are put. */

import { createHash, randomBytes } from 'node:crypto'
import { basename, dirname, extname, join } from 'node:path'

const LONGEST_NAME = 255
const WINDOWS_DEVICE = /^(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³]|conin\$|conout\$) *(\.|$)/i

export const SIDE_SUFFIXES = { part: '.part', checkpoint: '.part.checkpoint', lock: '.part.lock' } as const

/** The segments of `name`, each changed only as far as this system needs. Never empty. */
export function safeSegments(name: string, platform: string = process.platform): string[] {
  const segments = name.split('/').filter((segment) => segment !== '' && segment !== '.')
  return (segments.length > 0 ? segments : ['download']).map((segment) => {
    let safe = segment === '..' ? '__' : segment.replace(/\p{Cc}/gu, '_')
    if (platform === 'win32') {
      safe = safe.replace(/[<>:"\\|?*]/g, '_').replace(/[. ]$/, '_')
      if (WINDOWS_DEVICE.test(safe)) safe = `_${safe}`
    }
    return Buffer.byteLength(safe) > LONGEST_NAME ? withHashSuffix(safe, LONGEST_NAME) : safe
  })
}

/** What the side files' suffixes are added to: the path itself, unless that is too long or `mustDiffer`. */
export function sideStem(path: string, mustDiffer = false): string {
  const room = LONGEST_NAME - SIDE_SUFFIXES.checkpoint.length
  return mustDiffer || Buffer.byteLength(basename(path)) > room
    ? join(dirname(path), withHashSuffix(basename(path), room))
    : path
}

/** Fits `name` into `room` bytes, with a suffix made from `identity` that keeps it apart from others like it. */
export function withHashSuffix(name: string, room: number = LONGEST_NAME, identity: string = name): string {
  const extension = Buffer.byteLength(extname(name)) <= 16 ? extname(name) : ''
  const ending = `~${createHash('sha256').update(identity).digest('hex').slice(0, 8)}${extension}`
  const stem = [...name.slice(0, name.length - extension.length)].slice(0, room)
  while (Buffer.byteLength(stem.join('') + ending) > room) stem.pop()
  return stem.join('') + ending
}

/** What the names of a download's temporary files start with. */
export function scratchStem(): string {
  return `.longhaul-${randomBytes(6).toString('hex')}`
}

/** True of `<stem>-<number>.tmp`, which a killed run may have left. */
export function isScratch(path: string): boolean {
  return /(^|\/)\.longhaul-[0-9a-f]{12}-\d+\.tmp$/.test(path)
}
