import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

/** How far a sender may run ahead of the wire, in milliseconds. */
const QUEUE = 50

interface Shape {
  /** In bytes a second, each way, for each connection. */
  rate: number
  /** One way, in milliseconds. */
  delay?: number
}

export interface Link {
  url: string
  port: number
  /** What has passed so far, both ways. */
  bytes: number
}

/** A proxy on loopback that behaves like a slow, long wire. It lives as long as the process. */
export async function shapedLink(port: number, shape: Shape): Promise<Link> {
  const link = { url: '', port: 0, bytes: 0 }
  const options = { allowHalfOpen: true, noDelay: true }
  const server = createServer(options, (client) => {
    const upstream = connect({ ...options, port, host: '127.0.0.1' })
    // A new connection costs a round trip before its first byte.
    carry(client, upstream, shape, 2 * (shape.delay ?? 0))
    carry(upstream, client, shape, 0)
    for (const socket of [client, upstream])
      socket.on('data', ({ length }: Buffer) => {
        link.bytes += length
      })
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  link.port = (server.address() as AddressInfo).port
  link.url = `http://127.0.0.1:${link.port}`
  return link
}

function carry(from: Socket, to: Socket, { rate, delay = 0 }: Shape, handshake: number): void {
  let wireFreeAt = performance.now() + handshake
  let delivered: Promise<unknown> = Promise.resolve()
  const later = (milliseconds: number): Promise<void> =>
    new Promise((resolve) => setTimeout(resolve, milliseconds))
  from.on('data', (chunk: Buffer) => {
    const now = performance.now()
    wireFreeAt = Math.max(wireFreeAt, now) + (1000 * chunk.length) / rate
    delivered = Promise.all([delivered, later(wireFreeAt + delay - now)]).then(() => to.write(chunk))
    if (wireFreeAt - now < QUEUE) return
    from.pause()
    setTimeout(() => from.resume(), wireFreeAt - now - QUEUE / 2)
  })
  from.on('end', () => delivered.then(() => to.end())).on('error', () => to.destroy())
}
