import type { Call } from '../http/call.js'
import { TransientError } from '../http/retry.js'

/** Made once, since an abort would otherwise make an error with a stack for every piece. */
const GIVEN_BACK = new Error('The connection has been given back.')

/** One of a pool's connections. It has one user at a time, and remembers how fast it was. */
export class Connection {
  /** For requests on this connection. It ends with each use. */
  call!: Call
  /** Of its last piece, with the wait for the answer, in bytes a millisecond. */
  rate: number | undefined
  /** How many bytes its next piece may have. */
  budget: number | undefined
  /** Whether it has had an answer. One that fails before that may have been turned away. */
  isProven = false
  /** When it last moved a byte, or was taken or given back. */
  activeAt = 0
  #stop: ((reason?: unknown) => void) | undefined
  #worked = 0
  #workingSince: number | undefined

  constructor(
    /** Undefined for the one that the call's other requests use too. */
    readonly line: object | undefined,
    private readonly onMoved: (bytes: number) => void,
  ) {}

  begin(call: Call): void {
    const { call: own, end } = call.child({ line: this.line })
    this.call = own
    this.#stop = end
    this.activeAt = performance.now()
  }

  end(): void {
    this.isWorking = false
    this.activeAt = performance.now()
    this.#stop?.(GIVEN_BACK)
  }

  /** Ends its request as a cut link would. */
  cut(): void {
    this.#stop?.(new Dropped())
  }

  /** `bytes` have been delivered. With none, it only shows that the connection is alive. */
  moved(bytes = 0): void {
    this.activeAt = performance.now()
    this.onMoved(bytes)
  }

  /** True while it waits for the network, and not for this end. */
  set isWorking(isWorking: boolean) {
    const now = performance.now()
    this.#worked += now - (this.#workingSince ?? now)
    this.#workingSince = isWorking ? now : undefined
  }

  /** How long it has worked since this was last asked. */
  takeWorked(): number {
    this.isWorking = this.#workingSince !== undefined
    const worked = this.#worked
    this.#worked = 0
    return worked
  }
}

/** This end has given the connection up, which says nothing against the server. */
export class Dropped extends TransientError {
  constructor() {
    super('The connection went silent.')
  }
}
