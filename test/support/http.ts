import { once } from 'node:events'
import { createServer, request as httpRequest } from 'node:http'
import { connect } from 'node:net'
import { json } from 'node:stream/consumers'
import { expect, onTestFinished } from 'vitest'

export const TUS = { 'tus-resumable': '1.0.0' }
export const BYTES = { ...TUS, 'content-type': 'application/offset+octet-stream' }

/** A request exactly as given: unlike fetch, it adds nothing and lets any header be set. */
export function begin(method, url, headers = {}) {
  const request = httpRequest(url, { method, headers, agent: false, maxHeaderSize: 1 << 18 })
  const interim = []
  request.on('information', ({ statusCode, headers }) => interim.push({ status: statusCode, headers }))
  const answer = new Promise((resolve, reject) => {
    request.on('error', reject).on('response', (response) => {
      const { statusCode: status, headers } = response
      if (headers['content-type'] === 'text/event-stream') {
        request.destroy()
        return resolve({ status, headers })
      }
      response.toArray().then((chunks) => {
        const body = Buffer.concat(chunks)
        const json = /json$/.test(headers['content-type']) && body.length > 0 ? JSON.parse(body) : undefined
        resolve({ status, headers, interim, body, text: String(body), json })
      }, reject)
    })
  })
  answer.catch(() => {})
  return { request, answer, interim }
}

export function send(method, url, headers = {}, body = undefined) {
  const { request, answer } = begin(method, url, headers)
  request.end(body)
  return answer
}

export const encodeMetadata = (metadata) =>
  Object.entries(metadata)
    .map(([key, value]) => `${key} ${Buffer.from(value).toString('base64')}`)
    .join()

/** Asks for a tus upload, which may be refused. */
export const post = (server, headers) => send('POST', `${server.url}/files`, { ...TUS, ...headers })

export async function create(server, size, headers = {}) {
  const length = size === null ? { 'upload-defer-length': 1 } : { 'upload-length': size }
  const response = await post(server, { ...length, ...headers })
  expect(response.status, response.text).toBe(201)
  return response.headers.location
}

export const head = (url, headers = {}) => send('HEAD', url, { ...TUS, ...headers })
export const offsetOf = async (url, headers = {}) =>
  Number((await head(url, headers)).headers['upload-offset'])
export const patch = (url, offset, body, headers = {}) =>
  send('PATCH', url, { ...BYTES, 'upload-offset': offset, ...headers }, body)

/** A PATCH that promises `length` bytes and stays open after `first`. */
export function openPatch(url, offset, length, first, headers = {}) {
  const opened = begin('PATCH', url, {
    ...BYTES,
    'upload-offset': offset,
    'content-length': length,
    ...headers,
  })
  opened.request.write(first)
  onTestFinished(() => void opened.request.destroy())
  return opened
}

export async function store(server, content, metadata = {}, headers = {}) {
  const url = await create(server, content.length, {
    'upload-metadata': encodeMetadata(metadata),
    ...headers,
  })
  const { 'upload-concat': _concat, ...rest } = headers
  if (content.length > 0) expect((await patch(url, 0, content, rest)).status).toBe(204)
  return url
}

export const idOf = (url) => url.split('/').at(-1)
export const bearer = (token) => ({ authorization: `Bearer ${token}` })

/** Sends bytes that need not be HTTP, and returns whatever comes back before the connection closes. */
export async function raw(port, bytes) {
  const socket = connect(port, '127.0.0.1')
  let text = ''
  socket
    .on('error', () => {})
    .on('data', (chunk) => {
      text += chunk
    })
  socket.end(bytes)
  await new Promise((resolve) => socket.on('close', resolve))
  return text
}

/** An HTTP server on loopback for the length of a test. */
export async function listen(handler, server = createServer({ requestTimeout: 0 })) {
  if (handler) server.on('request', handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    server.closeAllConnections()
    server.close()
  })
  return { server, port: server.address().port, url: `http://127.0.0.1:${server.address().port}` }
}

/** Receives hooks, and keeps them in `hooks`. `answer` gives the reply, and may set a status or hold the response. */
export async function hookReceiver(answer = (_hook, _response, _request) => undefined) {
  const hooks = []
  const { url } = await listen(async (request, response) => {
    // A server that is killed leaves half a request.
    const hook = await json(request).catch((error) => (request.complete ? Promise.reject(error) : undefined))
    if (hook) hooks.push(hook)
    response.end(JSON.stringify(hook && (await answer(hook, response, request))))
  })
  return { url, hooks }
}

/** Every page of a list. `ask` is given each cursor. */
export async function allPages(ask) {
  const pages = [await ask('')]
  while (pages.at(-1).cursor !== null) pages.push(await ask(pages.at(-1).cursor))
  return pages
}
