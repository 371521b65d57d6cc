import { boundedMap } from '../../platform/bounded-map.js'
import { Problem } from '../../protocol/problems.js'
import { networkOf } from '../http/addresses.js'

const ALLOWED_FAILURES = 10
const WINDOW = 60_000
const REMEMBERED = 10_000

/** Limits failed logins for each address. */
export class Attempts {
  readonly #failures = boundedMap<{ count: number; until: number }>(REMEMBERED)
  readonly #proven = boundedMap<true>(REMEMBERED)

  constructor(private readonly complaint: string) {}

  /** Throws once the address has used up its failures. Those at each `target` are counted apart. */
  check(address: string, target = ''): void {
    const failures = this.#failures.get(keyOf(address, target))
    const seconds = Math.ceil(((failures?.until ?? 0) - Date.now()) / 1000)
    if (!failures || failures.count < ALLOWED_FAILURES || seconds <= 0) return
    throw new Problem('too_many_attempts', `${this.complaint}, and try again in ${seconds} s.`, {
      headers: { 'retry-after': String(seconds) },
    })
  }

  failed(address: string, target = ''): void {
    this.check(address, target)
    const key = keyOf(address, target)
    const known = this.#failures.get(key)
    const failures = known && known.until > Date.now() ? known : { count: 0, until: Date.now() + WINDOW }
    failures.count++
    this.#failures.set(key, failures)
  }

  /** Takes back one failure that was counted ahead. */
  forgive(address: string, target: string): void {
    const failures = this.#failures.get(keyOf(address, target))
    if (failures) failures.count--
  }

  /**
   * For a secret that a person chose, and that might be guessed: a blocked address is refused even when
   * it is right, unless it had shown the secret before. So a neighbour's failures stop no running transfer.
   */
  succeededWithGuessable(address: string): void {
    if (this.#proven.get(address)) return
    this.check(address)
    this.#proven.set(address, true)
  }
}

function keyOf(address: string, target: string): string {
  return `${networkOf(address)} ${target}`
}
