/** Where the drafts of "Resumable Uploads for HTTP" differ, and reading their headers. */
import type { Context } from 'koa'
import { Problem } from '../../../protocol/problems.js'
import { headerText } from '../../http/parameters.js'

export const VERSION_HEADER = 'upload-draft-interop-version'
export const PARTIAL_UPLOAD = 'application/partial-upload'

/** Interop 3 is draft -01, 5 is -03, 6 is -05 and 8 is -11. */
const VERSIONS = [3, 5, 6, 8]

export interface Fields {
  version: number
  offset?: number
  length?: number
  isComplete?: boolean
}

export function isSupported(ctx: Context): boolean {
  return VERSIONS.includes(Number.parseInt(ctx.get(VERSION_HEADER), 10))
}

export function fieldsOf(ctx: Context): Fields {
  if (!isSupported(ctx))
    throw new Problem(
      'unsupported_version',
      `Upload-Draft-Interop-Version must be one of ${VERSIONS.join(', ')}.`,
    )
  const version = Number.parseInt(ctx.get(VERSION_HEADER), 10)
  // Items of RFC 9651, whose parameters mean nothing here. Only the latest draft ignores a malformed one.
  const item = (name: string, shape: RegExp, kind: string): string | undefined => {
    const value = headerText(ctx, name.toLowerCase())?.split(';')[0]?.trim()
    if (value === undefined || shape.test(value)) return value
    if (version >= 8) return undefined
    throw new Problem('bad_request', `${name} must be ${kind}.`)
  }
  const [offset, length] = ['Upload-Offset', 'Upload-Length'].map((name) => {
    const text = item(name, /^\d{1,15}$/, 'a whole number, zero or more')
    return text === undefined ? undefined : Number(text)
  })
  const completeness = item(completenessHeader(version), /^\?[01]$/, '?0 or ?1')
  return {
    version,
    offset,
    length,
    isComplete: completeness === undefined ? undefined : completeness === completenessValue(version, true),
  }
}

export function completenessHeader(version: number): string {
  return version === 3 ? 'Upload-Incomplete' : 'Upload-Complete'
}

export function completenessValue(version: number, isComplete: boolean): string {
  return isComplete === (version === 3) ? '?0' : '?1'
}

export function limitsOf(version: number, maxSize: number, expiry?: Date): Record<string, string> {
  const seconds = expiry && Math.max(0, Math.floor((expiry.getTime() - Date.now()) / 1000))
  const lifetime = seconds === undefined ? '' : `, ${version >= 8 ? 'max-age' : 'expires'}=${seconds}`
  return version >= 6 ? { 'upload-limit': `max-size=${maxSize}${lifetime}` } : {}
}
