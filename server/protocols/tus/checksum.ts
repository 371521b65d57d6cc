/** The tus checksum and checksum-trailer extensions: one checksum over a request's whole body. */

import { createHash } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { crc32 } from 'node:zlib'
import { Problem } from '../../../protocol/problems.js'
import { packSums } from '../../../protocol/sums.js'
import { DigestCheck, digestsIn } from '../../http/digests.js'
import type { BodyCheck } from '../../uploads/inputs.js'

export const CHECKSUM_ALGORITHMS: readonly string[] = ['sha1', 'sha256', 'md5', 'crc32']

interface Digester {
  update(chunk: Buffer): unknown
  digest(): Uint8Array
}

function startDigester(algorithm: string): Digester {
  if (algorithm !== 'crc32') return createHash(algorithm)
  let sum = 0
  const update = (chunk: Buffer): void => {
    sum = crc32(chunk, sum)
  }
  return { update, digest: () => packSums([sum]) }
}

function parse(field: string): { algorithm: string; expected: Buffer } {
  const [, algorithm = '', value = ''] = /^(\S+) +([\w+/-]+={0,2})$/.exec(field.trim()) ?? []
  if (CHECKSUM_ALGORITHMS.includes(algorithm)) return { algorithm, expected: Buffer.from(value, 'base64') }
  const detail = `Upload-Checksum must be one of ${CHECKSUM_ALGORITHMS.join(', ')}, a space, and the checksum in base64.`
  throw new Problem('unsupported_checksum', detail)
}

export class BodyChecksum implements BodyCheck {
  readonly #header: string | undefined
  readonly #digesters: Map<string, Digester>
  readonly #contentDigest: BodyCheck

  constructor(private readonly request: IncomingMessage) {
    this.#contentDigest = new DigestCheck(digestsIn(request.headers, ['content-digest']))
    this.#header = request.headers['upload-checksum']?.toString()
    // A trailer names its algorithm only at the end, so all of them run.
    const inTrailer = /\bupload-checksum\b/i.test(request.headers.trailer ?? '') ? CHECKSUM_ALGORITHMS : []
    const algorithms = this.#header === undefined ? inTrailer : [parse(this.#header).algorithm]
    this.#digesters = new Map(algorithms.map((algorithm) => [algorithm, startDigester(algorithm)]))
  }

  get isExpected(): boolean {
    return this.#digesters.size > 0 || this.#contentDigest.isExpected
  }

  add(chunk: Buffer): void {
    this.#contentDigest.add(chunk)
    for (const digester of this.#digesters.values()) digester.update(chunk)
  }

  verify(): void {
    this.#contentDigest.verify()
    const field = this.#header ?? this.request.trailers['upload-checksum']
    if (field === undefined && this.#digesters.size === 0) return
    if (field === undefined)
      throw new Problem('bad_request', 'The announced Upload-Checksum trailer did not come.')
    const { algorithm, expected } = parse(field)
    const digester = this.#digesters.get(algorithm)
    if (!digester) {
      throw new Problem(
        'bad_request',
        'A checksum trailer must be announced with the header "Trailer: Upload-Checksum".',
      )
    }
    if (!expected.equals(digester.digest())) {
      throw new Problem(
        'checksum_mismatch',
        'The body does not match Upload-Checksum, and was discarded. Send it again.',
      )
    }
  }
}
