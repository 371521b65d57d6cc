/** The 104 response, which tells a client where it can resume while it is still sending. */
import type { IncomingMessage } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import type { Context } from 'koa'
import { isHttp2 } from '../../http/request.js'
import type { Settings } from '../../options.js'
import { VERSION_HEADER } from './versions.js'

const PROXY_HEADER = /^(via|forwarded|x-forwarded-.*|x-real-ip)$/

/** nginx takes a 104 for the final answer, and proxies written in Go give up after five. */
export function interimPolicy(ctx: Context, settings: Settings): { location: boolean; progress: boolean } {
  const { interimResponses = 'auto', behindProxy, publicUrl } = settings
  if (interimResponses === 'off' || ctx.req.httpVersion === '1.0') return { location: false, progress: false }
  const isDirect = !behindProxy && !publicUrl && !showsProxy(ctx.req)
  return { location: isDirect || interimResponses === 'on', progress: isDirect }
}

function showsProxy({ headers }: IncomingMessage): boolean {
  const names = Object.keys(headers)
  // Told to add nothing, nginx still puts its own `Connection: close` before the client's headers.
  const isClosedFirst =
    headers.connection === 'close' && names.indexOf('connection') < names.indexOf(VERSION_HEADER)
  // A setting for WebSockets makes it ask for an upgrade to nothing.
  const isBareUpgrade = headers.connection?.toLowerCase() === 'upgrade' && !headers.upgrade
  return isClosedFirst || isBareUpgrade || names.some((name) => PROXY_HEADER.test(name))
}

/** Node has no call for it. The values are our own, never a client's text. */
export function sendInterim({ req, res }: Context, headers: Record<string, string>): void {
  if (res.headersSent) return
  if (isHttp2(req)) {
    const { stream } = res as unknown as Http2ServerResponse
    if (!stream.destroyed && !stream.closed) stream.additionalHeaders({ ':status': 104, ...headers })
    return
  }
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`)
  // A pipelined request has no socket until its turn, and a client that does not read is not written to.
  if (res.socket?.writable && !res.socket.writableNeedDrain)
    res.socket.write(`HTTP/1.1 104 Upload Resumption Supported\r\n${lines.join('')}\r\n`)
}
