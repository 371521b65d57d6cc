/** The passwords of links. People choose them, so they are slow to check and guesses are counted. */

import { createHash, randomBytes, scrypt } from 'node:crypto'
import { boundedMap } from '../../platform/bounded-map.js'
import { Semaphore } from '../../platform/concurrency.js'
import { Attempts } from './attempts.js'
import { sameSecret } from './signer.js'

/** Each takes 16 MiB, and one of the threads that files are read and written with. */
const hashing = new Semaphore(1)

/** Without a salt it makes a new one. Guesses at one link wait in a lane of their own. */
export function hashPassword(password: string, known?: string): Promise<string> {
  const salt = known ?? randomBytes(16).toString('hex')
  const hash = (): Promise<string> =>
    new Promise((resolve, reject) =>
      scrypt(password.trim().normalize(), salt, 32, (error, key) =>
        error ? reject(error) : resolve(`${salt}:${key.toString('hex')}`),
      ),
    )
  return hashing.run(hash, known)
}

export class Passwords {
  readonly #attempts = new Attempts('Too many wrong passwords. Check it')
  /** Guesses that are being checked, and those that were right. A download gives its password with every request. */
  readonly #known = boundedMap<Promise<boolean>>(10_000)

  /** Once `address` has used up its guesses at this password, it throws for the right one too. */
  matches(stored: string, given: string, address: string): Promise<boolean> {
    const [salt = ''] = stored.split(':')
    const key = createHash('sha256').update(`${stored} ${given}`).digest('hex')
    const known = this.#known.get(key)
    if (known) {
      this.#attempts.check(address, salt)
      return known
    }
    // It is counted first, or any number of guesses could be under way together.
    this.#attempts.failed(address, salt)
    const checking = hashPassword(given, salt).then((hash) => sameSecret(stored, hash))
    this.#known.set(key, checking)
    const forget = (): boolean => this.#known.delete(key)
    checking.then((isRight) => (isRight ? this.#attempts.forgive(address, salt) : forget()), forget)
    return checking
  }
}
