/** Conditional requests: RFC 9110, section 13. */

import type { IncomingHttpHeaders } from 'node:http'
import { Problem } from '../../protocol/problems.js'
import { HEADER } from '../../protocol/wire.js'
import { stateOf, type Upload } from '../../storage/upload.js'

export interface Validators {
  etag: string
  /** In whole seconds, as HTTP dates are. An unfinished file has none. */
  modified?: number
  /** The date does not tell this version from every other, as with a name that several files may share. */
  isDateWeak?: boolean
}

export function validatorsOf(upload: Upload): Validators {
  return {
    // The creation time is in it because a client's upload key can bring back the id of a deleted file.
    etag: `"${encodeURIComponent(upload.id)}-${upload.createdAt.toString(36)}"`,
    modified: upload.offset === upload.size ? upload.activeAt - (upload.activeAt % 1000) : undefined,
  }
}

/** For a request that changes something. `upload` is undefined where there is nothing yet. */
export function checkPreconditions(headers: IncomingHttpHeaders, upload: Upload | undefined): void {
  const holds = upload
    ? evaluateConditions({ ...headers, 'if-modified-since': undefined }, validatorsOf(upload)) === 200
    : headers['if-match'] === undefined
  if (!holds) throw otherVersion()
}

export function checkDeleteConditions(headers: IncomingHttpHeaders, upload: Upload): void {
  if (headers[HEADER.ifUnfinished] && ['ready', 'verifying'].includes(stateOf(upload)))
    throw new Problem('precondition_failed', 'The upload is finished, and was kept.')
  checkPreconditions(headers, upload)
}

export function otherVersion(): Problem {
  return new Problem('precondition_failed', 'The file is not the version that the request names.')
}

/** The order of the checks is that of section 13.2.2. */
export function evaluateConditions(
  headers: IncomingHttpHeaders,
  { etag, modified }: Validators,
): 200 | 304 | 412 {
  const { 'if-match': ifMatch, 'if-none-match': ifNoneMatch } = headers
  if (ifMatch !== undefined) {
    if (!lists(ifMatch, [etag])) return 412
  } else if (modified !== undefined && modified > dateIn(headers['if-unmodified-since'])) return 412
  if (ifNoneMatch !== undefined) return lists(ifNoneMatch, [etag, `W/${etag}`]) ? 304 : 200
  return modified !== undefined && modified <= dateIn(headers['if-modified-since']) ? 304 : 200
}

/** False if `If-Range` names another version, so that the whole file must be sent. */
export function rangeApplies(
  headers: IncomingHttpHeaders,
  { etag, modified, isDateWeak }: Validators,
): boolean {
  const condition = headers['if-range']?.toString().trim()
  return condition === undefined || condition === etag || (!isDateWeak && dateIn(condition) === modified)
}

function lists(field: string, wanted: string[]): boolean {
  return field.trim() === '*' || (field.match(/(W\/)?"[^"]*"/g) ?? []).some((tag) => wanted.includes(tag))
}

/** NaN, which fails every comparison, for anything but the three forms of an HTTP date. */
function dateIn(field: string | undefined): number {
  if (!field || !/^[A-Z][a-z]+,? .*\d\d:\d\d:\d\d (GMT|\d{4})$/.test(field)) return Number.NaN
  return Date.parse(field.endsWith('GMT') ? field : `${field} GMT`)
}

export function hasPreconditions(headers: IncomingHttpHeaders): boolean {
  return ['if-match', 'if-none-match', 'if-unmodified-since'].some((name) => name in headers)
}
