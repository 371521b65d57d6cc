/** Reads what a link's maker asks for. */
import { Problem } from '../../protocol/problems.js'
import { insideOnly } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { LinkTerms } from '../access/links.js'
import { hashPassword } from '../access/passwords.js'
import { DAY } from '../options.js'

const LIFETIME = 7 * DAY
const LONGEST_LIFETIME = 100 * 366 * DAY
const LONGEST_PASSWORD = 200

export async function termsIn(body: Record<string, unknown>, home: string): Promise<LinkTerms> {
  const password = textIn(body, 'password', LONGEST_PASSWORD)
  if (password === '' || /\p{Cc}/u.test(password ?? ''))
    throw new Problem('bad_request', 'password must be one line, and not blank.')
  return {
    expiresAt: expiryIn(body, body.private === true),
    message: textIn(body, 'message', LIMITS.linkMessage) || undefined,
    password: password && (await hashPassword(password)),
    home,
    isPrivate: body.private === true || undefined,
  }
}

/** A private link serves one download, so it never lasts longer than the usual time. */
export function expiryIn(body: Record<string, unknown>, isPrivate = false): number {
  const seconds = amountIn(body, 'expiresIn', 'seconds', LONGEST_LIFETIME / 1000)
  const lifetime = seconds === undefined ? LIFETIME : Math.ceil(seconds * 1000)
  return Date.now() + (isPrivate ? Math.min(lifetime, LIFETIME) : lifetime)
}

export function folderIn({ into }: Record<string, unknown>): string | undefined {
  if (into === undefined || into === null) return undefined
  const folder = typeof into === 'string' ? into.replace(/\/*$/, '/') : ''
  if (folder && folder === insideOnly(folder) && Buffer.byteLength(folder) < LIMITS.nameBytes / 2)
    return folder
  throw new Problem(
    'bad_request',
    'into must be the name of a folder, such as "incoming/", without "." or "..".',
  )
}

export function amountIn(
  body: Record<string, unknown>,
  name: string,
  unit: string,
  most: number,
): number | undefined {
  const value = body[name] ?? undefined
  if (value === undefined || (typeof value === 'number' && value > 0 && value <= most)) return value
  throw new Problem('bad_request', `${name} must be a number of ${unit}, above 0 and at most ${most}.`)
}

export function textIn(body: Record<string, unknown>, name: string, most: number): string | undefined {
  const value = body[name] ?? undefined
  if (value === undefined || (typeof value === 'string' && value.length <= most)) return value?.trim()
  throw new Problem('bad_request', `${name} must be text of at most ${most} characters.`)
}
