import { IntegrityError, UnavailableError, UsageError } from '../client/errors.js'

export const EXIT = { done: 0, failed: 1, usage: 2, integrity: 3, tryAgain: 75, interrupted: 130 } as const

export const EXIT_HELP =
  'Exit codes: 0 done, 1 failed, 2 wrong usage, 3 integrity failure, 75 gave up for now (run again), 130 interrupted.'

export function exitCodeOf(...errors: unknown[]): number {
  if (errors.length === 0) return EXIT.done
  if (errors.some((error) => error instanceof IntegrityError)) return EXIT.integrity
  if (errors.some((error) => error instanceof UnavailableError)) return EXIT.tryAgain
  return errors.every((error) => error instanceof UsageError) ? EXIT.usage : EXIT.failed
}

/** The exit code of a run that goes on after failures, however many. */
export class Outcome {
  readonly #kinds = new Map<number, unknown>()

  add(error: unknown): void {
    this.#kinds.set(exitCodeOf(error), error)
  }

  get code(): number {
    return exitCodeOf(...this.#kinds.values())
  }
}
