/**
 * The limit of connections. Who is behind a connection shows only with its first request. So one that comes past the limit
 * is let in that far, and then either takes the place of one of a larger party's, or is refused in words.
 */
import type { Server } from 'node:http'
import type { Socket } from 'node:net'
import { Budget, type Claim } from './budget.js'
import { type Party, partyOf } from './party.js'

/** Even these cost a descriptor each, so the oldest is dropped. */
const MOST_UNDECIDED = 1024
const MARGIN = 8

export class Connections {
  readonly #budget: Budget
  /** By their addresses, which a TLS socket has in common with the plain one under it. */
  readonly #claims = new Map<string, { claim: Claim; socket: Socket }>()
  readonly #undecided = new Set<Socket>()

  constructor(server: Server, limit: number) {
    this.#budget = new Budget(limit, Math.min(MARGIN, limit / MARGIN))
    server.on('connection', (socket: Socket) => this.#accept(socket))
  }

  /** False if the connection must be refused. One that `isKnown` counts against `party` from now on. */
  admit(socket: Socket, party: Party, isKnown: boolean): boolean {
    const found = this.#claims.get(keyOf(socket))
    if (!found) return true
    const { claim } = found
    if (isKnown || claim.amount === 0) claim.party = party
    if (claim.amount === 0 && !claim.take(1)) return false
    this.#undecided.delete(found.socket)
    return true
  }

  destroyAll(): void {
    for (const { socket } of this.#claims.values()) socket.destroy()
  }

  #accept(socket: Socket): void {
    if (socket.remoteAddress === undefined) return void socket.destroy()
    const key = keyOf(socket)
    const claim = this.#budget.open(partyOf({ user: null }, socket.remoteAddress), () => socket.destroy())
    this.#claims.set(key, { claim, socket })
    socket.once('close', () => {
      claim.release()
      this.#undecided.delete(socket)
      if (this.#claims.get(key)?.claim === claim) this.#claims.delete(key)
    })
    if (this.#budget.left > 0) claim.take(1)
    else this.#undecided.add(socket)
    const [oldest] = this.#undecided.size > MOST_UNDECIDED ? this.#undecided : []
    if (oldest) this.#undecided.delete(oldest.destroy())
  }
}

function keyOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`
}
