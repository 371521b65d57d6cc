/** Reads a call's options for keys. The code that uses them is loaded only if there are any. */
import { AGE_SUFFIX } from '../protocol/age.js'
import type { Decryptor, Encryptor } from './encryption/index.js'
import { UsageError } from './errors.js'
import type { DecryptOptions, EncryptOptions, UploadOptions } from './types.js'

export function encrypts({ encryptTo, passphrase }: EncryptOptions): boolean {
  return encryptTo !== undefined || passphrase !== undefined
}

/** A name that the caller chose may have its suffix already. */
export function storedName(
  own: string | undefined,
  options: Pick<UploadOptions, 'name'> & EncryptOptions,
): string | undefined {
  const name = options.name ?? own
  return name && encrypts(options) && !options.name?.endsWith(AGE_SUFFIX) ? name + AGE_SUFFIX : name
}

export async function encryptorOf(options: UploadOptions): Promise<Encryptor | undefined> {
  if (!encrypts(options)) return undefined
  if (options.metadata?.sha256)
    throw new UsageError('An encrypted upload cannot declare the SHA-256 of its plain content.')
  return (await import('./encryption/index.js')).lockingFor(options)
}

export async function decryptorOf(options: DecryptOptions): Promise<Decryptor | undefined> {
  if (options.identities === undefined && options.passphrase === undefined) return undefined
  return (await import('./encryption/index.js')).unlockingFor(options)
}
