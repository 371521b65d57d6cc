/** What HTTP/1.1 and HTTP/2 say in different ways. */
import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'

/** Undefined for a body whose length shows only at its end. */
export function bodyLengthOf(request: IncomingMessage): number | undefined {
  const { 'content-length': length, 'transfer-encoding': encoding } = request.headers
  if (length !== undefined && !encoding) return Number(length)
  const hasNone = isHttp2(request)
    ? (request as unknown as Http2ServerRequest).stream.endAfterHeaders
    : !encoding
  return hasNone ? 0 : undefined
}

export function hostOf({ headers }: IncomingMessage): string {
  return String(headers.host ?? headers[':authority'] ?? '')
}

export function isHttp2(request: IncomingMessage): boolean {
  return request.httpVersionMajor === 2
}

/** What closes when the client leaves: the connection, or in HTTP/2 the request's stream. */
export function channelOf(
  request: IncomingMessage,
): IncomingMessage['socket'] | Http2ServerRequest['stream'] {
  return isHttp2(request) ? (request as unknown as Http2ServerRequest).stream : request.socket
}
