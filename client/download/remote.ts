/** What is known of the file to be downloaded, on a Longhaul server or any other. */

import { AGE_SUFFIX, isEncrypted } from '../../protocol/age.js'
import { filenameIn } from '../../protocol/disposition.js'
import type { FileRecord } from '../../protocol/record.js'
import { quoted } from '../../protocol/text.js'
import { attributesIn } from '../../protocol/tree.js'
import { HEADER, type Span, sha256OfDigestField } from '../../protocol/wire.js'
import { type Found, lookUp } from '../api/lookup.js'
import { checkNotFailed, contentUrl, type FileAddress, fetchRecord } from '../api/requests.js'
import { unlessGone } from '../errors.js'
import type { Call } from '../http/call.js'
import type { Response } from '../http/messages.js'
import { isLonghauls } from '../http/origin-check.js'
import { refusalOf } from '../http/refusal.js'
import { provisional, TransientError } from '../http/retry.js'
import { isUrl, lastSegment, parseAddress, resolveUrl } from '../http/urls.js'
import type { Transfer } from '../transfer/transfer.js'
import { intercepted, pageOriginOf } from './interception.js'

/** Hashes, since a URL may be a secret. */
export interface UrlFingerprints {
  exact: string
  /** Without whatever changes each time that the URL is signed. */
  unsigned: string
}

export interface Remote {
  url: URL
  name: string
  size: number | null
  /** Tells this content from any other that may come to be at the URL. Undefined if the server gives no way. */
  version: string | undefined
  sha256: string | undefined
  modified: number | undefined
  executable?: boolean
  /** Undefined until the server has said so, or been asked for one. */
  takesRanges: boolean | undefined
  /** From another server: the answer to the first request, until its body is taken. The link may work only once. */
  opening?: Response
  /** Set if it comes compressed, unasked. */
  encoding?: string
  /** Set if it is a web page: the origin that served it. */
  pageOrigin?: string
  /** Of the URL that was asked for, if one was. */
  fingerprints?: UrlFingerprints
  /** Something on the way does not pass on a packed answer, or the request for one. */
  refusesPacks?: true
  /** It has been replaced during this download. One request for the whole file cannot meet two versions. */
  mayChange?: boolean
  /** Where pieces may wait for their turn. Without one they wait in memory. */
  scratchFolder?: string
  /** What the file is being made from, where that has its bytes. */
  base?: {
    patch(transfer: Transfer, remote: Remote, span: Span): AsyncIterable<Buffer>
    noteMismatch(): void
  }
  /** Set on a Longhaul server. The record is refreshed while an unfinished file is followed. */
  longhaul?: FileAddress & { record: FileRecord }
}

/** What Longhaul's URLs of files and share links look like. */
const OWN_PATH = /\/(files\/[0-9a-f]{32}|s\/[0-9a-f]{48})\/?$/

/** `check` may throw a setback for an answer from another server that cannot be the file. */
export async function findRemote(
  call: Call,
  reference: string,
  check?: (remote: Remote, response: Response) => Promise<void>,
): Promise<Remote> {
  if (!isUrl(reference)) return remoteOf(await lookUp(call, reference))
  const url = parseAddress(reference, 'download')
  const looksOwn = OWN_PATH.test(url.pathname)
  const found = await call.persist(async () => {
    // The request is the one that curl would make. Only Longhaul is told that no body is wanted yet.
    const response = await call.attempt({ method: 'GET', url, headers: { [HEADER.describe]: '1' } })
    if (response.header(HEADER.record)) return response
    if (response.status >= 300) {
      const refusal = await refusalOf(response)
      throw looksOwn && !isLonghauls(response) && !(refusal instanceof TransientError)
        ? provisional(refusal)
        : refusal
    }
    try {
      const remote = plainRemote(url, response)
      if (looksOwn && remote.pageOrigin) throw intercepted(response)
      await check?.(remote, response)
      return remote
    } catch (error) {
      response.discard()
      throw error
    }
  })
  if (!('status' in found)) return found
  found.discard()
  const recordUrl = resolveUrl(found.header(HEADER.record) as string, found.url)
  const address = { root: new URL('../../', recordUrl), id: lastSegment(recordUrl) }
  call.transport.known.add(address.root.href)
  return remoteOf({ ...address, record: await fetchRecord(call, address) })
}

/** With a key, a name means its encrypted file first. */
export async function encryptedName(call: Call, reference: string): Promise<string> {
  if (isUrl(reference) || isEncrypted(reference)) return reference
  const find = (name: string): Promise<Found | undefined> => lookUp(call.quietly(), name).catch(unlessGone)
  const encrypted = await find(reference + AGE_SUFFIX)
  if (!encrypted) return reference
  const plain = (await find(reference))?.record
  const { createdAt, owner, invitation } = encrypted.record
  const isSameSender = plain?.owner === owner && plain?.invitation === invitation
  if (plain?.state === 'ready' && isSameSender && plain.createdAt > createdAt)
    call.warn(
      'limited',
      `Taking ${quoted(encrypted.record.name)}. ${quoted(reference)} is newer, and not encrypted: for that, give no key.`,
    )
  return reference + AGE_SUFFIX
}

export function remoteOf(found: Found): Remote {
  const { name, size, sha256, id, createdAt, metadata } = checkNotFailed(found.record)
  const { modified, executable } = attributesIn(metadata)
  const version = `${id} ${createdAt}`
  return {
    url: contentUrl(found),
    name,
    size,
    version,
    sha256: sha256 ?? undefined,
    modified,
    executable,
    takesRanges: true,
    longhaul: found,
  }
}

/** A strong ETag, or else the modification time: what `If-Range` accepts. */
export function validatorOf(response: Response): string | undefined {
  const etag = response.header('etag')
  return etag?.startsWith('"') ? etag : response.header('last-modified')
}

export function encodingOf(response: Response): string | undefined {
  return response.header('content-encoding')?.replace(/^identity$/i, '') || undefined
}

/** The whole file's size, as a response gives it. */
export function sizeOf(response: Response): number | null {
  const text =
    response.status === 200
      ? response.header('content-length')
      : response.header('content-range')?.split('/')[1]
  return /^\d+$/.test(text ?? '') ? Number(text) : null
}

function plainRemote(url: URL, response: Response): Remote {
  return {
    url,
    name: filenameIn(response.header('content-disposition')) || lastSegment(url) || 'download',
    size: sizeOf(response),
    version: validatorOf(response),
    sha256: sha256OfDigestField(response.header('repr-digest')),
    modified: Date.parse(response.header('last-modified') ?? '') || undefined,
    takesRanges: { bytes: true, none: false }[response.header('accept-ranges')?.toLowerCase() ?? ''],
    opening: response,
    encoding: encodingOf(response),
    pageOrigin: pageOriginOf(response),
  }
}
