/** What is known of the file to be downloaded, on a Longhaul server or any other. */
import { parse as parseDisposition } from 'content-disposition-2'
import type { FileRecord } from '../../protocol/record.js'
import { HEADER, sha256OfDigestField } from '../../protocol/wire.js'
import { checkNotFailed, contentUrl, type FileAddress, fetchRecord } from '../api.js'
import type { Call } from '../call.js'
import { type Found, lookUp } from '../lookup.js'
import { refusalOf } from '../refusal.js'
import type { Response } from '../transport.js'
import { isUrl, lastSegment, parseAddress, resolveUrl } from '../urls.js'

export interface Remote {
  url: URL
  name: string
  size: number | null
  /** Tells this content from any other that may come to be at the URL. Undefined if the server gives no way. */
  version: string | undefined
  sha256: string | undefined
  modified: number | undefined
  takesRanges: boolean
  /** Set on a Longhaul server. The record is refreshed while an unfinished file is followed. */
  longhaul?: FileAddress & { record: FileRecord }
}

export async function findRemote(call: Call, reference: string): Promise<Remote> {
  if (!isUrl(reference)) return remoteOf(await lookUp(call, reference))
  const url = parseAddress(reference, 'download')
  const response = await call.persist(async () => {
    // Not HEAD: a signed URL is often good for GET alone.
    const probe = await call.attempt({ method: 'GET', url, headers: { range: 'bytes=0-0' } })
    if (probe.status >= 300 && probe.status !== 416 && !probe.header(HEADER.record))
      throw await refusalOf(probe)
    probe.discard()
    return probe
  })
  const recordPath = response.header(HEADER.record)
  if (!recordPath) return plainRemote(url, response)
  const recordUrl = resolveUrl(recordPath, response.url)
  const address = { root: new URL('../../', recordUrl), id: lastSegment(recordUrl) }
  return remoteOf({ ...address, record: await fetchRecord(call, address) })
}

export function remoteOf(found: Found): Remote {
  const { name, size, sha256, id, createdAt, metadata } = checkNotFailed(found.record)
  const modified = /^-?\d{1,15}$/.test(metadata.lastModified ?? '')
    ? Number(metadata.lastModified)
    : undefined
  const version = `${id} ${createdAt}`
  return {
    url: contentUrl(found),
    name,
    size,
    version,
    sha256: sha256 ?? undefined,
    modified,
    takesRanges: true,
    longhaul: found,
  }
}

/** A strong ETag, or else the modification time: what `If-Range` accepts. */
export function validatorOf(response: Response): string | undefined {
  const etag = response.header('etag')
  return etag?.startsWith('"') ? etag : response.header('last-modified')
}

/** The whole file's size, as a response gives it. */
export function sizeOf(response: Response): number | null {
  const text =
    response.status === 200
      ? response.header('content-length')
      : response.header('content-range')?.split('/')[1]
  if (/^\d+$/.test(text ?? '')) return Number(text)
  // Only an empty file has no first byte.
  return response.status === 416 ? 0 : null
}

function plainRemote(url: URL, response: Response): Remote {
  return {
    url,
    name: suggestedName(response) || lastSegment(url) || 'download',
    size: sizeOf(response),
    version: validatorOf(response),
    sha256: sha256OfDigestField(response.header('repr-digest')),
    modified: Date.parse(response.header('last-modified') ?? '') || undefined,
    takesRanges: response.status === 206,
  }
}

function suggestedName(response: Response): string | undefined {
  try {
    return parseDisposition(response.header('content-disposition') ?? '').parameters.filename
  } catch {
    return undefined
  }
}
