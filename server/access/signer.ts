import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto'
import type { Registry } from '../../storage/store.js'

type Purpose = 'link' | 'session' | 'password' | 'sign-in'

/** Signs links and sessions with a key that the store keeps, so every server and restart agrees. */
export class Signer {
  #key: string | undefined

  constructor(private readonly registry: Registry) {}

  async sign(purpose: Purpose, text: string): Promise<string> {
    this.#key ??= await this.registry.putIfAbsent('secrets', 'signing', randomBytes(32).toString('hex'))
    return createHmac('sha256', this.#key).update(`${purpose} ${text}`).digest('hex').slice(0, 32)
  }

  async verify(purpose: Purpose, text: string, signature: string): Promise<boolean> {
    return sameSecret(await this.sign(purpose, text), signature)
  }
}

export function sameSecret(expected: string, given: string): boolean {
  const a = Buffer.from(expected)
  const b = Buffer.from(given)
  return a.length === b.length && timingSafeEqual(a, b)
}
