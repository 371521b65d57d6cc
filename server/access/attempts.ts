import { Problem } from '../../protocol/problems.js'

const ALLOWED_FAILURES = 10
const WINDOW = 60_000
const REMEMBERED_ADDRESSES = 10_000

/** Limits failed logins for each address. */
export class Attempts {
  readonly #failures = new Map<string, { count: number; until: number }>()
  readonly #proven = new Set<string>()

  /** Throws once the address has used up its failures. */
  check(address: string): void {
    const failures = this.#failures.get(networkOf(address))
    const seconds = Math.ceil(((failures?.until ?? 0) - Date.now()) / 1000)
    if (!failures || failures.count < ALLOWED_FAILURES || seconds <= 0) return
    throw new Problem(
      'too_many_attempts',
      `Too many failed logins. Check the token, and try again in ${seconds} s.`,
      {
        headers: { 'retry-after': String(seconds) },
      },
    )
  }

  failed(address: string): void {
    this.check(address)
    const network = networkOf(address)
    const known = this.#failures.get(network)
    const failures = known && known.until > Date.now() ? known : { count: 0, until: Date.now() + WINDOW }
    failures.count++
    this.#failures.set(network, failures)
    forgetOldest(this.#failures)
  }

  /**
   * For a secret that a person chose, and that might be guessed: a blocked address is refused even when
   * it is right, unless it had shown the secret before. So a neighbour's failures stop no running transfer.
   */
  succeededWithGuessable(address: string): void {
    if (this.#proven.has(address)) return
    this.check(address)
    this.#proven.add(address)
    forgetOldest(this.#proven)
  }
}

/** One IPv6 customer has a whole /64 to choose from. */
function networkOf(address: string): string {
  if (!address.includes(':') || address.includes('.')) return address
  const [head = [], tail = []] = address.split('::').map((half) => (half ? half.split(':') : []))
  const zeros = Array<string>(Math.max(0, 8 - head.length - tail.length)).fill('0')
  return [...head, ...zeros, ...tail].slice(0, 4).join(':')
}

function forgetOldest(addresses: Map<string, unknown> | Set<string>): void {
  if (addresses.size > REMEMBERED_ADDRESSES) addresses.delete(addresses.keys().next().value as string)
}
