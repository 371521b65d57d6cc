import { quoted } from './text.js'

/** Every way the server says no. The codes are stable; the sentences are not. */
const STATUS = {
  bad_request: 400,
  invalid_metadata: 400,
  unsupported_checksum: 400,
  request_interrupted: 400,
  unauthenticated: 401,
  password_needed: 401,
  forbidden: 403,
  upload_rejected: 403,
  not_found: 404,
  method_not_allowed: 405,
  offset_mismatch: 409,
  not_finished: 409,
  part_in_use: 409,
  piece_misplaced: 409,
  base_lost: 409,
  content_unknown: 409,
  several_owners: 409,
  name_taken: 409,
  last_admin: 409,
  link_expired: 410,
  precondition_failed: 412,
  unsupported_version: 412,
  too_large: 413,
  unsupported_media_type: 415,
  range_not_satisfiable: 416,
  upload_damaged: 422,
  digest_mismatch: 422,
  taken_over: 423,
  verifying: 423,
  too_many_attempts: 429,
  too_many_connections: 429,
  headers_too_large: 431,
  checksum_mismatch: 460,
  internal_error: 500,
  unavailable: 503,
  storage_full: 507,
  quota_exceeded: 507,
} as const

export type ProblemCode = keyof typeof STATUS

/** The body of an error response: `application/problem+json`, RFC 9457. */
export interface ProblemBody {
  title: string
  status: number
  code: ProblemCode
  detail: string
}

interface ProblemOptions extends ErrorOptions {
  headers?: Record<string, string>
}

/** An error whose message a client may see. */
export class Problem extends Error {
  override readonly name: string = 'Problem'
  readonly code: ProblemCode
  readonly status: number
  readonly headers: Record<string, string>

  constructor(code: ProblemCode, detail: string, options: ProblemOptions = {}) {
    super(detail, options)
    this.code = code
    this.status = STATUS[code]
    this.headers = options.headers ?? {}
  }
}

export function isProblem(error: unknown, code: ProblemCode): error is Problem {
  return error instanceof Problem && error.code === code
}

export function unlessNotFound(error: unknown): undefined {
  if (!isProblem(error, 'not_found')) throw error
}

export function noSuchFile(): Problem {
  return new Problem(
    'not_found',
    'There is no such file. It may have been deleted or changed, or have expired.',
  )
}

export function unavailable(detail: string, cause?: unknown): Problem {
  return new Problem('unavailable', detail, { cause, headers: { 'retry-after': '1' } })
}

export function tooManyBatches(): Problem {
  return unavailable('The server has too many batches in hand. Try again shortly.')
}

export function readOnly(name: string): Problem {
  return new Problem(
    'forbidden',
    `${quoted(name)} is in a published folder, which can be changed only on the server's own machine.`,
  )
}
