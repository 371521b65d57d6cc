import progressStream from 'progress-stream'
import { MiB } from '../../protocol/wire.js'
import type { Pool } from '../pool/pool.js'
import type { Progress } from '../types.js'

const INTERVAL = 200
/** The rate is averaged over this many seconds. */
const WINDOW = 5
/** The speedometer needs only lengths, and real chunks would be freed or reused while it held them. */
const FILLER = Buffer.allocUnsafeSlow(MiB)

/** One file's share of a meter. */
export interface Gauge {
  /** What this file has put on the network. */
  readonly bytes: number
  /** This many bytes have crossed the network. */
  count(bytes: number): void
  /** This many have been delivered without crossing it. */
  save(bytes: number): void
  /** The position has moved, forwards or back. */
  advance(bytes: number): void
  /** Sets the position, and the size where it was not known beforehand. */
  reset(position: number, size?: number | null): void
  verifying(): void
}

/** Measures a call, of one file or many, and reports its progress. */
export class Meter {
  readonly #speedometer = progressStream({ speed: WINDOW, time: 0, drain: true })
  readonly #state: Pick<Progress, 'phase' | 'position' | 'size' | 'files' | 'bytesSaved'> = {
    phase: 'transferring',
    position: 0,
    size: null,
  }
  #timer: NodeJS.Timeout | undefined
  #startedAt = 0
  #bytes = 0
  #measured = 0

  /** `report` runs on a timer, where nobody could catch what it throws, so that goes to `onFailure`. */
  constructor(
    private readonly report: ((progress: Progress) => void) | undefined,
    private readonly onFailure: (error: unknown) => void,
    private readonly pool: Pool,
  ) {}

  /** A folder's totals grow as it is walked. */
  expectFile(size: number): void {
    this.#state.files ??= { done: 0, total: 0, isCounting: true }
    this.#state.files.total++
    this.#state.size = (this.#state.size ?? 0) + size
    this.#start()
  }

  /** The totals will grow no more. */
  counted(): void {
    delete this.#state.files?.isCounting
  }

  fileDone(size: number): void {
    this.#state.position += size
    if (this.#state.files) this.#state.files.done++
  }

  gauge(): Gauge {
    const state = this.#state
    let own = 0
    const gauge = {
      bytes: 0,
      count: (bytes: number): void => {
        gauge.bytes += bytes
        this.#bytes += bytes
        this.#startedAt ||= Date.now()
      },
      save: (bytes: number): void => {
        this.#bytes += bytes
        this.#startedAt ||= Date.now()
        if (bytes > 0) state.bytesSaved = (state.bytesSaved ?? 0) + bytes
      },
      advance: (bytes: number): void => {
        own += bytes
        state.position += bytes
      },
      reset: (position: number, size?: number | null): void => {
        gauge.advance(position - own)
        if (!state.files) Object.assign(state, { phase: 'transferring', size: size ?? state.size })
        this.#start()
      },
      verifying: (): void => {
        if (!state.files) state.phase = 'verifying'
        this.#start()
      },
    }
    return gauge
  }

  stop(): void {
    if (this.#timer) this.#tick()
    clearInterval(this.#timer)
    this.#speedometer.destroy()
  }

  /** Not before the starting position is known, so that a resumed transfer never shows zero. */
  #start(): void {
    if (this.#timer || !this.report) return
    this.#timer = setInterval(() => this.#tick(), INTERVAL).unref()
    this.#tick()
  }

  #tick(): void {
    const { position, size, files } = this.#state
    while (this.#measured < this.#bytes) {
      const filler = FILLER.subarray(0, this.#bytes - this.#measured)
      this.#speedometer.write(filler)
      this.#measured += filler.length
    }
    const seconds = Math.max(0.05, (Date.now() - this.#startedAt) / 1000)
    // The moving average reads low until its window has filled.
    const bytesPerSecond = Math.round(
      seconds < WINDOW ? this.#bytes / seconds : this.#speedometer.progress().speed,
    )
    const secondsLeft =
      size !== null && bytesPerSecond > 0 && !files?.isCounting
        ? Math.ceil(Math.max(0, size - position) / bytesPerSecond)
        : null
    try {
      this.report?.({
        ...this.#state,
        ...(files && { files: { ...files } }),
        bytesPerSecond,
        secondsLeft,
        connections: this.pool.takePeak(),
      })
    } catch (error) {
      this.onFailure(error)
    }
  }
}
