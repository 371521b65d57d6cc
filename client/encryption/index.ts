/** Encryption, which the client loads only when a call has a key. */
import type { Decrypt } from '../download/decrypting.js'
import type { DecryptOptions, EncryptOptions } from '../types.js'
import type { Sealer } from '../upload/file.js'
import { Decryption } from './download.js'
import { Identities, Recipients } from './keys.js'
import { openSmall } from './opening.js'
import { sealSmall } from './sealing.js'
import { sealerFor } from './upload.js'

export interface Encryptor extends Sealer {
  /** Under a new key. */
  small(plain: Buffer): Promise<Buffer>
  fingerprint(salt: string): Promise<string>
  /** A passphrase takes about a second for each file. */
  isSlow: boolean
}

export interface Decryptor {
  decrypt: Decrypt
  small(sealed: Buffer, name: string): Promise<Buffer>
  isSlow: boolean
}

export async function lockingFor(options: EncryptOptions): Promise<Encryptor> {
  const recipients = await Recipients.of(options)
  return {
    ...sealerFor(recipients),
    small: async (plain) => sealSmall(await recipients.newEnvelope(), plain),
    fingerprint: (salt) => recipients.fingerprint(salt),
    isSlow: options.passphrase !== undefined,
  }
}

export async function unlockingFor(options: DecryptOptions): Promise<Decryptor> {
  const identities = await Identities.of(options)
  return {
    decrypt: (transfer, remote) => Decryption.begin(transfer, remote, identities),
    small: (sealed, name) => openSmall(identities, sealed, name),
    isSlow: options.passphrase !== undefined,
  }
}
