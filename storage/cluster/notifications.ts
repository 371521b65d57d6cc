import type { ActiveTransfer, Change } from '../store.js'
import { Watchers } from '../watchers.js'
import { type Bus, fits, type Message } from './bus.js'
import type { Records } from './records.js'

const TRANSFERS_IN_A_MESSAGE = 40

/** Changes and live transfers, told to this node's watchers and to every other node's. */
export class Notifications {
  readonly changes = new Watchers<Change>()
  readonly transfers = new Watchers<ActiveTransfer[]>()
  readonly nudges = new Watchers<{ id: string; isAwaited: boolean }>()
  readonly #bus: Bus

  constructor(bus: Bus, records: Records) {
    this.#bus = bus
    bus.incoming.add((message) => {
      if (message.kind === 'change') this.changes.tell(message.change)
      if (message.kind === 'transfers') this.transfers.tell(message.transfers)
      if (message.kind === 'nudge') this.nudges.tell(message)
      if (message.kind !== 'changed') return
      records.get(message.id).then(
        (upload) => upload && this.changes.tell({ upload }),
        () => {},
      )
    })
  }

  tell(change: Change): void {
    this.changes.tell(change)
    const { id, owner, invitation, createdAt, size, offset, tailSum, sha256, activeAt } = change.upload
    // A removed upload cannot be looked up, so what decides who may hear of it always travels.
    const bare = { id, owner, invitation, createdAt, size, offset, tailSum, sha256, activeAt, metadata: {} }
    const forms: Message[] = [
      { kind: 'change', change },
      change.removed ? { kind: 'change', change: { upload: bare, removed: true } } : { kind: 'changed', id },
    ]
    const message = forms.find(fits)
    if (message) this.#bus.send(message)
  }

  nudge(id: string, isAwaited: boolean): void {
    this.nudges.tell({ id, isAwaited })
    this.#bus.send({ kind: 'nudge', id, isAwaited })
  }

  announce(transfers: ActiveTransfer[]): void {
    this.transfers.tell(transfers)
    for (let start = 0; start < transfers.length; start += TRANSFERS_IN_A_MESSAGE) {
      this.#bus.send({ kind: 'transfers', transfers: transfers.slice(start, start + TRANSFERS_IN_A_MESSAGE) })
    }
  }
}
