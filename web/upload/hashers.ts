/** WebAssembly hashes several times faster, but a hardened browser has it switched off. */
import { sha256 } from '@noble/hashes/sha2'
import { bytesToHex } from '@noble/hashes/utils'
import { buf as crc32 } from 'crc-32'
import { createCRC32, createSHA256, type IHasher } from 'hash-wasm'

interface Hasher {
  update(bytes: Uint8Array): void
  /** Returns the digest in hex, and starts afresh. */
  end(): string
}

function wrap(hasher: IHasher): Hasher {
  return {
    update: (bytes) => hasher.update(bytes),
    end() {
      const digest = hasher.digest()
      hasher.init()
      return digest
    },
  }
}

export function newSha256(): Promise<Hasher> {
  return createSHA256().then(wrap, () => {
    let hash = sha256.create()
    return {
      update: (bytes) => hash.update(bytes),
      end() {
        const digest = bytesToHex(hash.digest())
        hash = sha256.create()
        return digest
      },
    }
  })
}

export function newCrc(): Promise<Hasher> {
  return createCRC32().then(wrap, () => {
    let sum = 0
    return {
      update(bytes) {
        sum = crc32(bytes, sum)
      },
      end() {
        const digest = (sum >>> 0).toString(16)
        sum = 0
        return digest
      },
    }
  })
}
