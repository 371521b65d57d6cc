/** Connections: their trust, and the proxy that they go through. */
import type { Dispatcher } from 'undici'
import undici from '../../platform/tuning/undici.cjs'
import { LIMITS } from '../../protocol/wire.js'
import type { Settings } from '../settings.js'
import { type ProxyChoice, proxiesIn } from './proxies.js'

export class Agents {
  readonly #settings: Settings
  readonly #proxyFor: ProxyChoice = proxiesIn(process.env)
  readonly #byProxy = new Map<string | undefined, Dispatcher>()

  constructor(settings: Settings) {
    this.#settings = settings
  }

  for(url: URL): Dispatcher {
    const proxy = this.#proxyFor(url)
    const agent = this.#byProxy.get(proxy) ?? this.#create(proxy)
    this.#byProxy.set(proxy, agent)
    return agent
  }

  async close(): Promise<void> {
    await Promise.all([...this.#byProxy.values()].map((agent) => agent.destroy()))
  }

  #create(uri: string | undefined): Dispatcher {
    const { stallTimeout, ca } = this.#settings
    const connect = { timeout: Math.min(stallTimeout, 10_000), ca }
    const options = { maxHeaderSize: 2 * LIMITS.headerBytes, connect }
    if (!uri) return new (undici.agent())(options)
    // As in curl, plain http is forwarded rather than tunnelled.
    return new (undici.proxyAgent())({
      ...options,
      uri,
      proxyTls: connect,
      requestTls: connect,
      proxyTunnel: false,
    })
  }
}
