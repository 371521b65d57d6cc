/** Who can open a file: age's header, made and read by `age-encryption`. No message here repeats a key. */

import { sha256Of } from '../../platform/checksums.js'
import { messageOf, printable, quoted } from '../../protocol/text.js'
import { IntegrityError, LonghaulError, UsageError } from '../errors.js'
import { checkExact } from '../settings.js'
import type { DecryptOptions, EncryptOptions } from '../types.js'
import { passphraseIdentity, passphraseRecipient, stretch } from './passphrase.js'
import { Envelope, NONCE, TAG } from './payload.js'

type Age = typeof import('age-encryption')

const MAGIC = 'age-encryption.org/v1\n'
/** The header's last line: its dashes, and a MAC in base64. */
const LAST_LINE = { start: '\n--- ', length: '\n--- '.length + 43 + 1 }

export class Recipients {
  private constructor(
    private readonly age: Age,
    private readonly keys: string[],
    private readonly passphrase: string | undefined,
  ) {}

  static async of({ encryptTo, passphrase }: EncryptOptions): Promise<Recipients> {
    const age = await import('age-encryption')
    const keys = keysIn(encryptTo, passphrase, 'recipient')
    checkExact(passphrase, 'passphrase')
    if (keys.length > 0 && passphrase !== undefined)
      throw new UsageError('age takes recipients or a passphrase, not both.')
    for (const [index, key] of keys.entries()) {
      try {
        new age.Encrypter().addRecipient(key)
      } catch {
        const hint = /SECRET/i.test(key)
          ? 'That is a secret key: "age-keygen -y" gives its public one.'
          : 'It starts with age1. SSH keys and plugins are not supported.'
        throw new UsageError(`Recipient ${index + 1} is not an age public key. ${hint}`)
      }
    }
    const isPostQuantum = (key: string): boolean => /^age1(pq|tagpq)1/i.test(key)
    if (keys.some(isPostQuantum) && !keys.every(isPostQuantum))
      throw new UsageError(
        'A post-quantum recipient cannot be mixed with a classic one, through which a quantum computer could still open the file. Give only one kind.',
      )
    return new Recipients(age, keys, passphrase)
  }

  /** With a new file key, and a new nonce. */
  async newEnvelope(): Promise<Envelope> {
    const encrypter = new this.age.Encrypter()
    let fileKey!: Uint8Array
    // The library tells the key only to a recipient. This one adds nothing to the header.
    encrypter.addRecipient({
      wrapFileKey(key) {
        fileKey = key
        return []
      },
    })
    for (const key of this.keys) encrypter.addRecipient(key)
    if (this.passphrase !== undefined)
      encrypter.addRecipient(passphraseRecipient(this.passphrase, this.age.Stanza))
    return new Envelope(Buffer.from((await encrypter.encrypt('')).subarray(0, -TAG)), fileKey)
  }

  /** Tells these recipients from others. Guessing a passphrase from it is as hard as from a file. */
  async fingerprint(salt: string): Promise<string> {
    const stretched = this.passphrase !== undefined && (await stretch(this.passphrase, Buffer.from(salt)))
    return sha256Of(stretched || this.keys.toSorted().join())
  }
}

export class Identities {
  private constructor(private readonly decrypter: InstanceType<Age['Decrypter']>) {}

  static async of({ identities, passphrase }: DecryptOptions): Promise<Identities> {
    const decrypter = new (await import('age-encryption')).Decrypter()
    for (const key of keysIn(identities, passphrase, 'identity')) {
      try {
        decrypter.addIdentity(key)
      } catch {
        const hint =
          'Give the file that age-keygen wrote, with its AGE-SECRET-KEY-1 line. SSH keys, plugins and encrypted key files are not supported.'
        throw new UsageError(`That is not an age identity. ${hint}`)
      }
    }
    if (passphrase !== undefined) decrypter.addIdentity(passphraseIdentity(passphrase))
    return new Identities(decrypter)
  }

  /** `start` is the start of the file, with at least its head if it has one. */
  async open(start: Buffer, name: string): Promise<Envelope> {
    if (!MAGIC.startsWith(start.toString('latin1', 0, MAGIC.length))) {
      const what = start.includes('BEGIN AGE ENCRYPTED FILE')
        ? 'is in ASCII armor, which only "age" itself opens'
        : 'is not an age file'
      throw new IntegrityError(
        'not_encrypted',
        `${quoted(name)} ${what}. Without a key it is downloaded as it is.`,
      )
    }
    const length = headLengthIn(start)
    if (length === undefined) throw notAuthentic(name, 'it ends within its header')
    try {
      const head = Buffer.from(start.subarray(0, length))
      return new Envelope(head, await this.decrypter.decryptHeader(Uint8Array.from(head.subarray(0, -NONCE))))
    } catch (error) {
      if (!/no identity matched/.test(messageOf(error)))
        throw notAuthentic(name, `its header is wrong (${messageOf(error).slice(0, 100)})`)
      throw new LonghaulError(
        'wrong_key',
        `${quoted(name)} was not encrypted to this key or passphrase, or its header has been altered.`,
      )
    }
  }
}

/** Undefined until all of the header and the nonce are there. */
export function headLengthIn(start: Buffer): number | undefined {
  const last = start.indexOf(LAST_LINE.start)
  const length = last + LAST_LINE.length + NONCE
  return last >= 0 && length <= start.length ? length : undefined
}

export function notAuthentic(name: string, sign: string): IntegrityError {
  return new IntegrityError(
    'not_authentic',
    `${quoted(name)} has been cut or altered: ${printable(sign)}. It must be uploaded again.`,
  )
}

/** Each of `texts` may be a whole file of keys, with comments. No key at all must never mean no encryption. */
function keysIn(
  texts: string[] | string | undefined,
  passphrase: string | undefined,
  what: string,
): string[] {
  const keys = [texts ?? []]
    .flat()
    .flatMap((text) => text.split(/[\r\n]/))
    .map((line) => line.trim())
    .filter((line) => line && !line.startsWith('#'))
  if (passphrase === '') throw new UsageError('The passphrase is empty.')
  if (keys.length === 0 && (texts !== undefined || passphrase === undefined))
    throw new UsageError(`No ${what} was found among those given.`)
  return [...new Set(keys)]
}
