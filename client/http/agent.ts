/** Connections: their trust, and the proxy that they go through. */
import type { Dispatcher } from 'undici'
import undici from '../../platform/tuning/undici.cjs'
import { LIMITS } from '../../protocol/wire.js'
import type { Settings } from '../settings.js'
import { type ProxyChoice, proxiesIn } from './proxies.js'

/** A connection that has been idle for longer is closed, and no longer counts against a server's limit. */
const MOST_IDLE = 4000

export class Agents {
  readonly #proxyFor: ProxyChoice = proxiesIn(process.env)
  readonly #byLine = new Map<object | undefined, Map<string | undefined, Dispatcher>>()

  constructor(private readonly settings: Settings) {}

  for(url: URL, line?: object): Dispatcher {
    const proxy = this.#proxyFor(url)
    const byProxy = this.#byLine.get(line) ?? new Map<string | undefined, Dispatcher>()
    const agent = byProxy.get(proxy) ?? this.#create(proxy, line && 1)
    this.#byLine.set(line, byProxy.set(proxy, agent))
    return agent
  }

  async hangUp(line: object | undefined): Promise<void> {
    const agents = [...(this.#byLine.get(line)?.values() ?? [])]
    this.#byLine.delete(line)
    await Promise.allSettled(agents.map((agent) => agent.destroy()))
  }

  async close(): Promise<void> {
    await Promise.all([...this.#byLine.keys()].map((line) => this.hangUp(line)))
  }

  #create(uri: string | undefined, connections: number | undefined): Dispatcher {
    const { stallTimeout, ca } = this.settings
    const connect = { timeout: Math.min(stallTimeout, 10_000), ca }
    const options = {
      maxHeaderSize: 2 * LIMITS.headerBytes,
      connect,
      connections,
      keepAliveMaxTimeout: MOST_IDLE,
    }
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
