/** Plain `require` calls, which load only when needed and which a bundler can still follow. */
import type undici = require('undici')

export = {
  // undici's index also loads fetch, WebSocket, caches and mocks, which doubles its share of the start-up.
  agent: (): typeof undici.Agent => require('undici/lib/dispatcher/agent.js'),
  proxyAgent: (): typeof undici.ProxyAgent => require('undici').ProxyAgent,
}
