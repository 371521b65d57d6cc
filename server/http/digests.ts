/** The digests that a request may declare for its body: RFC 9530, and the two headers before it. */
import { createHash, type Hash } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { Problem } from '../../protocol/problems.js'
import type { BodyCheck } from '../uploads/inputs.js'

const ALGORITHMS = new Map([
  ['sha-256', { name: 'sha256', length: 32 }],
  ['sha-512', { name: 'sha512', length: 64 }],
  ['sha', { name: 'sha1', length: 20 }],
  ['md5', { name: 'md5', length: 16 }],
])

export interface Digest {
  /** As `node:crypto` names it. */
  algorithm: string
  value: Buffer
}

/** Every digest in the named headers. One whose algorithm is unknown is passed over, as the RFC allows. */
export function digestsIn(headers: IncomingHttpHeaders, names: string[]): Digest[] {
  return names.flatMap((name) => {
    const field = headers[name]?.toString()
    const members = field === undefined ? [] : name === 'content-md5' ? [`md5=${field}`] : field.split(',')
    return members.flatMap((member) => {
      const [, key = '', text = ''] = /^\s*([\w-]+)=?([^;]*)/.exec(member) ?? []
      const algorithm = ALGORITHMS.get(key.toLowerCase())
      if (!algorithm) return []
      // Some clients write the older headers in hex.
      const isHex = text.length === 2 * algorithm.length && /^[0-9a-f]+$/i.test(text)
      const value = Buffer.from(text.replaceAll(':', ''), isHex ? 'hex' : 'base64')
      if (value.length === algorithm.length) return { algorithm: algorithm.name, value }
      throw new Problem(
        'bad_request',
        `The ${key} digest in ${name} must be ${algorithm.length} bytes in base64.`,
      )
    })
  })
}

export class DigestCheck implements BodyCheck {
  readonly #running: (Digest & { hash: Hash })[]

  constructor(digests: Digest[]) {
    this.#running = digests.map((digest) => ({ ...digest, hash: createHash(digest.algorithm) }))
  }

  get isExpected(): boolean {
    return this.#running.length > 0
  }

  add(chunk: Buffer): void {
    for (const { hash } of this.#running) hash.update(chunk)
  }

  verify(): void {
    const wrong = this.#running.find(({ hash, value }) => !hash.digest().equals(value))
    if (!wrong) return
    const detail = `The body does not match its declared ${wrong.algorithm} digest, and was discarded. Send it again.`
    throw new Problem('digest_mismatch', detail)
  }
}
