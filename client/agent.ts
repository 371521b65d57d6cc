/** Connections: their time-outs, their trust, and the proxy that they go through. */
import { createRequire } from 'node:module'
import type * as undici from 'undici'
import { LIMITS } from '../protocol/wire.js'
import { LonghaulError } from './errors.js'
import type { Settings } from './settings.js'
import { isUrl } from './urls.js'

const load = createRequire(import.meta.url)

export function createAgent({ stallTimeout, ca }: Settings): undici.Dispatcher {
  const { env } = process
  const options = {
    headersTimeout: stallTimeout,
    bodyTimeout: stallTimeout,
    maxHeaderSize: 2 * LIMITS.headerBytes,
    connect: { timeout: Math.min(stallTimeout, 10_000), ca },
  }
  // As in curl: each scheme has its own variable, and plain http is forwarded rather than tunnelled.
  const httpProxy = proxyUrl(env.http_proxy || env.HTTP_PROXY || env.all_proxy || env.ALL_PROXY)
  const httpsProxy = proxyUrl(env.https_proxy || env.HTTPS_PROXY || env.all_proxy || env.ALL_PROXY)
  if (httpProxy || httpsProxy) {
    const { EnvHttpProxyAgent }: typeof undici = load('undici')
    return new EnvHttpProxyAgent({ ...options, httpProxy, httpsProxy, proxyTls: { ca }, proxyTunnel: false })
  }
  // undici's index also loads fetch, WebSocket, caches and mocks, which doubles its share of the start-up.
  const Agent: typeof undici.Agent = load('undici/lib/dispatcher/agent.js')
  return new Agent(options)
}

function proxyUrl(text: string | undefined): string {
  if (!text || /^socks/i.test(text)) return ''
  const url = isUrl(text) ? text : `http://${text}`
  if (URL.canParse(url)) return url
  throw new LonghaulError('invalid_option', 'A proxy variable (HTTP_PROXY, HTTPS_PROXY) does not hold a URL.')
}
