import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { onTestFinished } from 'vitest'

/**
 * A link that misbehaves on request. `rules.up` is towards the server and `rules.down` from it. Each takes:
 * `cutEvery` and `stallAfter` (bytes on one connection), `flipAt` (positions in the direction's whole
 * flow), `rate` (bytes a second on one connection) and `delay` (milliseconds). They can be changed at any time.
 * `rules.tap(link, direction, chunk)` sees what passes, and `rules.port` leads new connections elsewhere.
 */
export async function tcpProxy(port, rules = {}, onEnd = onTestFinished) {
  const links = new Set()
  const proxy = {
    rules: { up: {}, down: {}, ...rules },
    bytes: { up: 0, down: 0 },
    counts: { connections: 0, cuts: 0, stalls: 0, flips: 0 },
    isDown: false,
    links,
    cutAll() {
      for (const link of links) link.cut()
    },
  }

  async function pump(link, direction, from, to) {
    let passed = 0
    let freeAt = 0
    let delivered = Promise.resolve()
    for await (let chunk of from.iterator({ destroyOnReturn: false })) {
      const rule = proxy.rules[direction]
      if (passed + chunk.length > rule.stallAfter && !link.isStalled) {
        rule.stallAfter = undefined
        link.stall()
      }
      if (link.isStalled) return
      const room = (rule.cutEvery ?? Number.POSITIVE_INFINITY) - passed
      chunk = chunk.subarray(0, Math.max(0, room))
      const flip = rule.flipAt?.[0] - proxy.bytes[direction]
      // Only in the last byte of a large chunk, which is a body's and not a header's.
      if (flip < chunk.length && chunk.length > 16_384) {
        chunk[chunk.length - 1] ^= 4
        rule.flipAt.shift()
        proxy.counts.flips++
      }
      proxy.rules.tap?.(link, direction, chunk)
      passed += chunk.length
      proxy.bytes[direction] += chunk.length
      if (rule.rate) {
        freeAt = Math.max(freeAt, performance.now() - 20) + (1000 * chunk.length) / rule.rate
        await sleep(Math.max(0, freeAt - performance.now()))
      }
      const write = () => new Promise((resolve) => to.write(chunk, resolve))
      if (rule.delay) delivered = Promise.all([delivered, sleep(rule.delay)]).then(write)
      else await write()
      if (chunk.length >= room) {
        await delivered
        proxy.counts.cuts++
        // What has crossed the link still arrives; the sender sees a reset.
        from.resetAndDestroy()
        return void to.end()
      }
    }
    await delivered
    if (!link.isStalled) to.end()
  }

  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    if (proxy.isDown) return void client.resetAndDestroy()
    const upstream = connect({
      port: proxy.rules.port ?? port,
      host: '127.0.0.1',
      allowHalfOpen: true,
      noDelay: true,
    })
    const link = {
      isStalled: false,
      cut() {
        client.destroy()
        upstream.destroy()
        links.delete(link)
      },
      /** Both ends hear nothing more, not even that the other has gone. */
      stall() {
        link.isStalled = true
        proxy.counts.stalls++
      },
    }
    links.add(link)
    proxy.counts.connections++
    const broken = () => link.isStalled || link.cut()
    for (const socket of [client, upstream]) {
      socket
        .on('error', broken)
        .on('close', () => client.destroyed && upstream.destroyed && links.delete(link))
    }
    Promise.all([pump(link, 'up', client, upstream), pump(link, 'down', upstream, client)]).catch(broken)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onEnd(() => {
    server.close()
    proxy.cutAll()
  })
  return Object.assign(proxy, {
    port: server.address().port,
    url: `http://127.0.0.1:${server.address().port}`,
  })
}
