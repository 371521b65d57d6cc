/** The `Upload-Metadata` header, and the keys that mean something to us. */
import { Problem } from './problems.js'
import { quoted } from './text.js'
import { LIMITS, normaliseSha256 } from './wire.js'

export type Metadata = Record<string, string>

const NAME_KEYS = ['filename', 'name']
const encoder = new TextEncoder()
const strictDecoder = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })
const lossyDecoder = new TextDecoder('utf-8', { ignoreBOM: true })

export function nameIn(metadata: Metadata): string | undefined {
  return metadata.filename || metadata.name || undefined
}

/** Uppy names a folder's file by its last segment, and gives its path apart: the text `null` for a loose file. */
export function pathIn(metadata: Metadata): string | undefined {
  const name = nameIn(metadata)
  const folders = (metadata.relativePath ?? '').split('/').filter(Boolean).slice(0, -1)
  if (!name || name.includes('/') || folders.length === 0) return undefined
  const path = [...folders, name].join('/')
  if (encoder.encode(path).length <= LIMITS.nameBytes) return path
  throw invalid('relativePath', `makes a name longer than ${LIMITS.nameBytes} bytes`)
}

export function declaredSha256(metadata: Metadata): string | undefined {
  return metadata.sha256 ? normaliseSha256(metadata.sha256) : undefined
}

export function encodeMetadata(metadata: Metadata): string {
  const base64 = (text: string): string =>
    btoa(Array.from(encoder.encode(text), (byte) => String.fromCharCode(byte)).join(''))
  return Object.entries(metadata)
    .map(([key, value]) => (value === '' ? key : `${key} ${base64(value)}`))
    .join(',')
}

/** Reads what real clients send: missing padding, the URL-safe alphabet, empty values, stray spaces. */
export function decodeMetadata(header: string): Metadata {
  if (header.length > LIMITS.metadataBytes) {
    throw new Problem('invalid_metadata', `Upload-Metadata is longer than ${LIMITS.metadataBytes} bytes.`)
  }
  const pairs = new Map<string, string>()
  for (const pair of header.split(',')) {
    const [key, value = '', ...excess] = pair.trim().split(/[ \t]+/)
    if (!key) continue
    if (excess.length > 0) throw invalid(key, 'has more than one value; encode the value as base64')
    if (pairs.has(key)) throw invalid(key, 'appears twice')
    pairs.set(key, decodeValue(key, value))
  }
  return checkPairs(Object.fromEntries(pairs))
}

/** Holds metadata from anywhere else to the rules of the header. */
export function checkMetadata(metadata: Metadata): Metadata {
  const pairs = Object.entries(checkPairs(metadata))
  const lengthIf = (bytesOf: (value: string) => number): number =>
    pairs.reduce(
      (sum, [key, value]) => sum + 1 + key.length + (value ? 1 + 4 * Math.ceil(bytesOf(value) / 3) : 0),
      -1,
    )
  // A character takes three bytes at most, so nearly all metadata passes without being encoded.
  if (lengthIf(({ length }) => 3 * length) <= LIMITS.metadataBytes) return metadata
  if (lengthIf((value) => encoder.encode(value).length) <= LIMITS.metadataBytes) return metadata
  throw new Problem(
    'invalid_metadata',
    `The metadata is longer than ${LIMITS.metadataBytes} bytes once encoded.`,
  )
}

function checkPairs(metadata: Metadata): Metadata {
  for (const [key, value] of Object.entries(metadata)) {
    if (!/^[!-+\--~]+$/.test(key)) throw invalid(key, 'must be ASCII, without spaces or commas')
    if (NAME_KEYS.includes(key) && encoder.encode(value).length > LIMITS.nameBytes) {
      throw invalid(key, `holds a name longer than ${LIMITS.nameBytes} bytes`)
    }
  }
  if (metadata.sha256 && !declaredSha256(metadata)) {
    throw invalid('sha256', 'must hold a SHA-256 as 64 hex digits')
  }
  return metadata
}

function decodeValue(key: string, value: string): string {
  let bytes: Uint8Array
  try {
    bytes = Uint8Array.from(atob(value.replaceAll('-', '+').replaceAll('_', '/')), (byte) =>
      byte.charCodeAt(0),
    )
  } catch {
    throw invalid(key, 'has a value that is not base64')
  }
  // tus allows binary values, and HEAD returns them as sent. Only a name has to be text.
  if (!NAME_KEYS.includes(key)) return lossyDecoder.decode(bytes)
  try {
    return strictDecoder.decode(bytes)
  } catch {
    throw invalid(key, 'holds a name that is not UTF-8')
  }
}

function invalid(key: string, reason: string): Problem {
  return new Problem('invalid_metadata', `The metadata key ${quoted(key.slice(0, 100))} ${reason}.`)
}
