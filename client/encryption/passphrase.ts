/** age's scrypt stanza. The library's own would stop the event loop for seconds, so this one uses Node's scrypt. */
import { createCipheriv, createDecipheriv, randomBytes, scrypt } from 'node:crypto'
import type { Identity, Recipient, Stanza } from 'age-encryption'
import { Semaphore } from '../../platform/concurrency.js'
import { TAG } from './payload.js'

/** As powers of two: what `age` itself uses, and the most that a stranger's file may ask for, which takes 1 GiB. */
const WORK = { usual: 18, most: 20 }
const LABEL = Buffer.from('age-encryption.org/v1/scrypt')
const CIPHER = 'chacha20-poly1305'
/** Each takes 256 MiB. */
const oneAtATime = new Semaphore(1)

export function stretch(passphrase: string, salt: Buffer, work: number = WORK.usual): Promise<Buffer> {
  const options = { N: 2 ** work, r: 8, p: 1, maxmem: 2 ** (work + 11) + 2 ** 20 }
  return oneAtATime.run(
    () =>
      new Promise((resolve, reject) =>
        scrypt(passphrase, Buffer.concat([LABEL, salt]), 32, options, (error, key) =>
          error ? reject(error) : resolve(key),
        ),
      ),
  )
}

export function passphraseRecipient(passphrase: string, Kind: typeof Stanza): Recipient {
  return {
    async wrapFileKey(fileKey) {
      const salt = randomBytes(16)
      const cipher = createCipheriv(CIPHER, await stretch(passphrase, salt), Buffer.alloc(12), {
        authTagLength: TAG,
      })
      const body = Buffer.concat([cipher.update(fileKey), cipher.final(), cipher.getAuthTag()])
      return [new Kind(['scrypt', salt.toString('base64').replace(/=+$/, ''), String(WORK.usual)], body)]
    },
  }
}

export function passphraseIdentity(passphrase: string): Identity {
  return {
    async unwrapFileKey(stanzas) {
      const stanza = stanzas.find(({ args }) => args[0] === 'scrypt')
      if (!stanza) return null
      const [, salt = '', work = ''] = stanza.args
      const isSound = stanzas.length === 1 && stanza.args.length === 3 && stanza.body.length === 16 + TAG
      if (!isSound || !/^[A-Za-z0-9+/]{21}[AQgw]$/.test(salt) || !/^[1-9]\d?$/.test(work))
        throw new Error('its scrypt stanza is malformed')
      if (Number(work) > WORK.most) throw new Error('it asks for more work on the passphrase than is allowed')
      const key = await stretch(passphrase, Buffer.from(salt, 'base64'), Number(work))
      const decipher = createDecipheriv(CIPHER, key, Buffer.alloc(12), { authTagLength: TAG }).setAuthTag(
        stanza.body.subarray(-TAG),
      )
      try {
        return Buffer.concat([decipher.update(stanza.body.subarray(0, -TAG)), decipher.final()])
      } catch {
        return null
      }
    },
  }
}
