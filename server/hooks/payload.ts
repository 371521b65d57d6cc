/** The JSON that tusd sends to its HTTP hooks and reads back, so that receivers written for it work. */
import type { IncomingMessage } from 'node:http'
import type { Location } from '../../storage/store.js'
import { isPart, type Upload } from '../../storage/upload.js'

type HookType = 'pre-create' | 'post-finish' | 'post-terminate'

/** The events that tusd lacks. A receiver gets them only if the operator asks. */
export interface LinkPayload {
  Type: 'submission-finished' | 'share-downloaded'
  Event: Record<string, Record<string, unknown>>
}

export interface HookRequest {
  Method: string
  URI: string
  RemoteAddr: string
  Header: Record<string, string[]>
}

export interface HookPayload {
  Type: HookType
  Event: { Upload: Record<string, unknown>; HTTPRequest: HookRequest }
}

export interface HookReply {
  RejectUpload?: boolean
  HTTPResponse?: { StatusCode?: number; Body?: string; Header?: Record<string, string> }
  ChangeFileInfo?: { MetaData?: Record<string, string> | null }
}

const CREDENTIAL_HEADERS = [
  'Authorization',
  'Proxy-Authorization',
  'Cookie',
  'Referer',
  'Longhaul-Upload-Key',
  'Longhaul-Submission',
]

export function describeRequest(request: IncomingMessage, method: string, uri: string): HookRequest {
  const canonical = (name: string): string => name.replace(/(^|-)[a-z]/g, (start) => start.toUpperCase())
  const headers = new Map<string, string[]>()
  for (let index = 0; index < request.rawHeaders.length; index += 2) {
    const [given = '', value = ''] = request.rawHeaders.slice(index, index + 2)
    const name = canonical(given === ':authority' ? 'host' : given.toLowerCase())
    if (!name.startsWith(':')) headers.set(name, [...(headers.get(name) ?? []), value])
  }
  const { remoteAddress = '', remotePort = '' } = request.socket ?? {}
  const host = remoteAddress.includes(':') ? `[${remoteAddress}]` : remoteAddress
  return {
    Method: method,
    URI: uri,
    RemoteAddr: `${host}:${remotePort}`,
    Header: Object.fromEntries(headers),
  }
}

/** Pending hooks are stored, and credentials must not be. */
export function withoutCredentials(request: HookRequest): HookRequest {
  // A link is a credential too, and proxies and `Upload-Concat` repeat the URL in headers.
  const scrub = (text: string): string =>
    text.replace(/((?:\/|%2F)[si](?:\/|%2F)[0-9a-f]{16})[0-9a-f]{32}/gi, '$1')
  const kept = Object.entries(request.Header)
    .filter(([name]) => !CREDENTIAL_HEADERS.includes(name))
    .map(([name, values]) => [name, values.map(scrub)])
  return { ...request, URI: scrub(request.URI), Header: Object.fromEntries(kept) }
}

/** tusd reads the names of fields in any letter case, as Go does. */
export function parseReply(text: string): HookReply {
  const field = <T>(from: unknown, name: string): T | undefined =>
    Object.entries(from ?? {}).findLast(([key]) => key.toLowerCase() === name.toLowerCase())?.[1] ?? undefined
  const reply: unknown = /^\s*\{/.test(text) ? JSON.parse(text.trim()) : {}
  const response = field(reply, 'HTTPResponse')
  return {
    RejectUpload: field(reply, 'RejectUpload'),
    HTTPResponse: {
      StatusCode: field(response, 'StatusCode'),
      Body: field(response, 'Body'),
      Header: field(response, 'Header'),
    },
    ChangeFileInfo: { MetaData: field(field(reply, 'ChangeFileInfo'), 'MetaData') },
  }
}

export function payloadOf(type: HookType, upload: Upload, request?: HookRequest): HookPayload {
  const described = {
    ID: type === 'pre-create' ? '' : upload.id,
    Size: upload.size ?? 0,
    SizeIsDeferred: upload.size === null,
    Offset: upload.offset,
    MetaData: upload.metadata,
    IsPartial: isPart(upload),
    IsFinal: upload.parts !== undefined,
    PartialUploads: upload.parts?.map(({ id }) => id) ?? null,
    Storage: null,
    Owner: upload.owner,
    SHA256: upload.sha256,
  }
  return {
    Type: type,
    Event: { Upload: described, HTTPRequest: request ?? { Method: '', URI: '', RemoteAddr: '', Header: {} } },
  }
}

export function storageOf(location: Location): Record<string, string> {
  return location.type === 'file'
    ? { Type: 'filestore', Path: location.path, InfoPath: `${location.path}.json` }
    : { Type: 's3store', Bucket: location.bucket, Key: location.key }
}
