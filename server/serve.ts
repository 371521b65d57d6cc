import { once } from 'node:events'
import { createServer, type Server, type ServerOptions, STATUS_CODES } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { Duplex } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import Koa from 'koa'
import { onAbort } from '../platform/concurrency.js'
import { codeOf } from '../platform/system-error.js'
import { OptionError } from '../protocol/option-error.js'
import { Problem } from '../protocol/problems.js'
import { messageOf, printable } from '../protocol/text.js'
import { HEADER, LIMITS } from '../protocol/wire.js'
import { Connections } from './fairness/connections.js'
import { problemText } from './http/errors.js'
import { isLoopback } from './http/loopback.js'
import { awaitingContinue } from './http/respond.js'
import { assemble, type Longhaul } from './longhaul.js'
import { type LonghaulOptions, settle } from './options.js'

export interface ServeOptions extends LonghaulOptions {
  /** Default `127.0.0.1`. */
  host?: string
  /** Default 1080; 0 picks a free one. */
  port?: number
  /** A certificate chain and its key, in PEM. */
  tls?: { cert: string | Buffer; key: string | Buffer }
  /** Past this, a connection takes the place of one of a caller who has more, or is answered with 503. Default 4096. */
  maxConnections?: number
}

export interface RunningServer extends Omit<Longhaul, 'middleware'> {
  /** Where it listens, with the prefix and without a final slash. */
  readonly url: string
  /** @internal */
  readonly hasCredentials: boolean
  /** @internal Aborted when it stops by itself, having lost its storage. */
  readonly lost: AbortSignal
}

/** Time for interrupted uploads to hear why, before their connections are cut. */
const GOODBYE = 300

/** Runs Longhaul as an HTTP server of its own. */
export async function serve(options: ServeOptions = {}): Promise<RunningServer> {
  const { host = '127.0.0.1', port = 1080 } = options
  const { idleTimeout, prefix, maxConnections } = settle(options)
  const server = await createHttpServer(options, idleTimeout)
  const isLocal = isLoopback(host) && !options.publicUrl && !options.behindProxy
  const connections = new Connections(server, maxConnections)
  const { longhaul, hasCredentials, lost } = await assemble(options, { connections, isLocal })

  const app = new Koa()
  // Koa reports each broken connection as an error. The request's own log line already says so.
  app.silent = true
  const handle = app.use(longhaul.middleware).callback()
  server.on('request', handle)
  server.on('checkContinue', (request, response) => {
    awaitingContinue.add(request)
    void handle(request, response)
  })
  try {
    await once(server.listen({ host, port, backlog: 4096 }), 'listening')
  } catch (error) {
    await longhaul.close()
    const reason = codeOf(error) === 'EADDRINUSE' ? 'it is in use. Choose another' : messageOf(error)
    throw new OptionError(
      `Cannot listen on ${printable(host)} port ${port}: ${reason}.`,
      codeOf(error) === 'EADDRINUSE' ? 'port' : undefined,
      error,
    )
  }
  server.on('error', (error) => options.logger?.error({ err: error }, 'could not accept a connection'))

  const close = async (): Promise<void> => {
    const closed = new Promise((resolve) => server.close(resolve))
    await longhaul.close()
    server.closeIdleConnections()
    await Promise.race([closed, sleep(GOODBYE)])
    connections.destroyAll()
  }
  onAbort(lost, () => void close().catch(() => {}))
  const shownHost = host.includes(':') ? `[${host}]` : host
  const url = `${options.tls ? 'https' : 'http'}://${shownHost}:${(server.address() as AddressInfo).port}${prefix}`
  return { url, events: longhaul.events, read: longhaul.read, close, hasCredentials, lost }
}

async function createHttpServer({ tls }: ServeOptions, idleTimeout: number): Promise<Server> {
  const options: ServerOptions = {
    // Silence ends a request; its length never does.
    requestTimeout: 0,
    keepAliveTimeout: idleTimeout,
    connectionsCheckingInterval: Math.min(idleTimeout, 30_000),
    maxHeaderSize: LIMITS.headerBytes,
  }
  let server: Server
  try {
    server = tls ? (await import('node:https')).createServer({ ...options, ...tls }) : createServer(options)
  } catch (error) {
    throw new Error(`The TLS certificate and key must be a matching pair in PEM: ${messageOf(error)}`, {
      cause: error,
    })
  }
  server.headersTimeout = Math.max(idleTimeout, 10_000)
  return server.setTimeout(idleTimeout).on('clientError', refuseMalformed)
}

/** For bytes that never became a request. */
function refuseMalformed(error: Error, socket: Duplex): void {
  const code = codeOf(error) ?? ''
  const isAnswering = (socket as { _httpMessage?: { headersSent: boolean } })._httpMessage?.headersSent
  if (socket.writableEnded) return
  if (!socket.writable || isAnswering || !code.startsWith('HPE_') || code === 'HPE_INVALID_EOF_STATE') {
    return void socket.destroy()
  }
  const isTooLarge = code === 'HPE_HEADER_OVERFLOW'
  const problem = isTooLarge
    ? new Problem('headers_too_large', `The request's headers are larger than ${LIMITS.headerBytes} bytes.`)
    : new Problem('bad_request', 'The request is not valid HTTP.')
  const body = problemText(problem)
  const head = `${HEADER.problem}: ${problem.code}\r\ncontent-type: application/problem+json\r\ncontent-length: ${body.length}\r\nconnection: close`
  socket.end(`HTTP/1.1 ${problem.status} ${STATUS_CODES[problem.status]}\r\n${head}\r\n\r\n${body}`)
  setTimeout(() => socket.destroy(), GOODBYE).unref()
}
