import { request as httpRequest } from 'node:http'
import { pipeline } from 'node:stream'
import { listen } from './http'

/**
 * A gateway that misbehaves on request. Its rules can be changed at any time:
 * `maxBody` (413 above it), `buffer` (reads a whole body before passing it on), `cutAfter` (milliseconds),
 * `prefix` (stripped), `headers` (added), `inject(request)` (a `[status, headers, body]` to answer with instead),
 * `dropReply(request, reply)` (passes the request on, and loses its answer) `port(request)`,
 * `method(request)` and `chunked` (drops the body's length).
 */
export async function httpProxy(port, rules = {}, server = undefined) {
  const seen = []
  const handle = async (request, response) => {
    const entry = { method: request.method, url: request.url, headers: request.headers, at: Date.now() }
    seen.push(entry)
    const isTooLarge = Number(request.headers['content-length']) > rules.maxBody
    const isOutside = !request.url.startsWith(rules.prefix ?? '')
    const injected = isTooLarge ? [413] : isOutside ? [404] : rules.inject?.(request)
    if (injected) {
      entry.status = injected[0]
      request.resume().on('end', () => response.writeHead(injected[0], injected[1]).end(injected[2]))
      return
    }
    const cut = () => request.socket.destroy()
    const timer = rules.cutAfter && setTimeout(cut, rules.cutAfter)
    response.on('close', () => clearTimeout(timer))
    const body = rules.buffer ? await request.toArray().catch(() => undefined) : request
    if (!body) return
    const path = request.url.slice(rules.prefix?.length ?? 0) || '/'
    const headers = { ...request.headers, ...rules.headers }
    if (rules.chunked && headers['content-length']) {
      delete headers['content-length']
      headers['transfer-encoding'] = 'chunked'
    }
    const options = {
      host: '127.0.0.1',
      port: rules.port?.(request) ?? port,
      method: rules.method?.(request) ?? request.method,
      path,
      headers,
      agent: false,
    }
    const upstream = httpRequest(options, (reply) => {
      entry.status = reply.statusCode
      if (rules.dropReply?.(request, reply)) return cut()
      response.writeHead(reply.statusCode, reply.headers).flushHeaders()
      pipeline(reply, response, () => {})
    })
    upstream.on('error', () => response.headersSent || response.writeHead(502, { connection: 'close' }).end())
    response.on('close', () => upstream.destroy())
    if (rules.buffer) upstream.end(Buffer.concat(body))
    else request.pipe(upstream)
  }
  return { ...(await listen(handle, server)), rules, seen }
}

/** A rule that holds for the first `count` requests that `matches` accepts. */
export function first(count, matches, value = true) {
  let left = count
  return (...args) => (matches(...args) && left-- > 0 ? value : undefined)
}

/** What a hotel's network answers to everything. */
export async function loginPage() {
  const { url } = await listen((request, response) => {
    request
      .resume()
      .on('end', () => response.writeHead(200, { 'content-type': 'text/html' }).end('<h1>Sign in</h1>'))
  })
  return { url: `${url}/login` }
}
