/** Reading the errors that the operating system raises. */

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

export function isDiskFull(error: unknown): boolean {
  // Node before 24 has no name for EDQUOT, only its number on Linux and macOS.
  const errno = (error as { errno?: number } | null | undefined)?.errno
  return ['ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '') || errno === -122 || errno === -69
}

/** Undefined where the file does not exist; any other failure stands. */
export async function unlessMissing<T>(operation: Promise<T>): Promise<T | undefined> {
  try {
    return await operation
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/** A handler for `catch`, which does `instead` where the disk is full. Any other failure stands. */
export function unlessFull<T>(instead: () => T): (error: unknown) => T {
  return (error) => {
    if (!isDiskFull(error)) throw error
    return instead()
  }
}

/** An error in a form that keeps its code on the way between threads. */
export interface PlainError {
  message: string
  code?: string
  errno?: number
}

export function plainError(error: unknown): PlainError {
  const { message, code, errno } = error as NodeJS.ErrnoException
  return { message: message ?? String(error), code, errno }
}

export function revivedError({ message, ...facts }: PlainError): Error {
  return Object.assign(new Error(message), facts)
}
