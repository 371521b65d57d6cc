import { codeOf, isDiskFull } from '../platform/system-error.js'
import { messageOf, quoted } from '../protocol/text.js'

/** Every error of the library. An abort rejects with the signal's own reason instead. */
export class LonghaulError extends Error {
  override readonly name: string = 'LonghaulError'
  /** Stable, unlike the message. */
  readonly code: string

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}

/** An argument or option makes no sense. */
export class UsageError extends LonghaulError {
  override readonly name: string = 'UsageError'

  constructor(message: string) {
    super('invalid_option', message)
  }
}

/** The server said no, and would say so again. From a Longhaul server, `code` is the problem's code. */
export class ServerError extends LonghaulError {
  override readonly name: string = 'ServerError'
  readonly status: number

  constructor(status: number, code: string, message: string) {
    super(code, message)
    this.status = status
  }
}

/** The bytes are not what they should be. */
export class IntegrityError extends LonghaulError {
  override readonly name: string = 'IntegrityError'
  /** The 1 MiB blocks known to be wrong, counted from 0. */
  readonly blocks: number[]

  constructor(code: string, message: string, blocks: number[] = []) {
    super(code, message)
    this.blocks = blocks
  }
}

/** The server could not be reached for as long as we were to try. The same call resumes later. */
export class UnavailableError extends LonghaulError {
  override readonly name: string = 'UnavailableError'

  constructor(message: string, options?: ErrorOptions) {
    super('unavailable', message, options)
  }
}

/** A file on this machine cannot be used. */
export class LocalFileError extends LonghaulError {
  override readonly name: string = 'LocalFileError'
  readonly path: string

  constructor(code: string, path: string, message: string, options?: ErrorOptions) {
    super(code, message, options)
    this.path = path
  }
}

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file or folder',
  EACCES: 'permission is denied',
  EPERM: 'permission is denied',
  EISDIR: 'it is a folder',
  ENOTDIR: 'part of the path is not a folder',
  EEXIST: 'part of the path is not a folder',
  EROFS: 'the file system is read-only',
  ELOOP: 'a symbolic link is in the way',
}

/** @internal Puts the operating system's errors into words, and leaves others as they are. */
export function explainLocal(error: unknown, verb: 'read' | 'write', path: string): unknown {
  const code = codeOf(error)
  const isSystemError = code && (code === 'EOF' || /^E[A-Z]+$/.test(code) || 'syscall' in (error as object))
  if (error instanceof LonghaulError || !isSystemError) return error
  const start = `Cannot ${verb} ${quoted(path)}`
  if (isDiskFull(error)) {
    const message = `${start}: the disk is full. Free some space and run the same command again to resume.`
    return new LocalFileError('disk_full', path, message, { cause: error })
  }
  const reason = REASONS[code] ?? messageOf(error)
  return new LocalFileError(verb === 'read' ? 'unreadable' : 'unwritable', path, `${start}: ${reason}.`, {
    cause: error,
  })
}

/** @internal `what` completes "too old to". */
export function tooOld(what: string): ServerError {
  return new ServerError(501, 'unsupported', `This server is too old to ${what}. Upgrade it.`)
}

/** @internal */
export function hasStatus(error: unknown, ...statuses: number[]): error is ServerError {
  return error instanceof ServerError && statuses.includes(error.status)
}

/** @internal A handler for `catch`, for a file that somebody else may have deleted. */
export function unlessGone(error: unknown): undefined {
  if (!hasStatus(error, 404)) throw error
}

/** @internal */
export function nameBlocks(blocks: readonly number[]): string {
  const more = blocks.length > 10 ? ` and ${blocks.length - 10} more` : ''
  return `${blocks.length === 1 ? 'block' : 'blocks'} ${blocks.slice(0, 10).join(', ')}${more}`
}
