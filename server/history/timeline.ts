/**
 * Gives each finished or retired version its moment: a place in the store's sequence, which decides the order, and the
 * time, by which people ask for it. A clock that was ahead leaves times in the future. So each time that the clock is
 * seen to have gone back is noted, and whatever came before that counts as having happened by then.
 */
import { readNote } from '../../storage/notes.js'
import type { Store } from '../../storage/store.js'
import type { Moment } from '../../storage/upload.js'

/** Smaller steps are not noticed, and the latest time is stored no more often than this. */
const GRAIN = 60_000
const MOST_STEPS = 20
/** A wrong time zone is within this. A longer step may be to a wrong time, so it counts only while what it left is in the future. */
const SHORT_STEP = 2 * 24 * 60 * 60_000

interface Clock {
  /** About the latest time that a version has been given. */
  latest: number
  /** When the clock went back, and what it `was` before. */
  steps: (Moment & { was: number })[]
}

export class Timeline {
  #latest: number | undefined
  #noting: Promise<void> = Promise.resolve()

  constructor(private readonly store: Store) {}

  async next(count: number): Promise<Moment[]> {
    await this.#watch(true)
    const sequences = await this.store.nextSequences(count)
    const time = Date.now()
    return sequences.map((sequence) => ({ time, sequence }))
  }

  async now(): Promise<Moment> {
    return (await this.next(1))[0] as Moment
  }

  /** For a list query. Its sequence is 0, unless the clock had been put right by then. */
  async momentAt(time: number): Promise<Moment> {
    await this.#watch(false)
    const passed = (await this.#steps()).filter((step) => step.time <= time)
    return { time, sequence: Math.max(0, ...passed.map(({ sequence }) => sequence)) }
  }

  /** The time by which this moment counts as having happened. */
  async timeOf({ time, sequence }: Moment): Promise<number> {
    const later = (await this.#steps()).filter((step) => step.sequence > sequence)
    return Math.min(time, ...later.map((step) => step.time))
  }

  /**
   * To be called often. It never throws. A short step waits until the clock is used, because it may be undone by then,
   * as when a machine boots before it has the time.
   */
  watchClock(): Promise<void> {
    return this.#watch(false, SHORT_STEP)
  }

  async #steps(): Promise<Moment[]> {
    return (await this.#read()).steps.filter(({ time, was }) => was - time < SHORT_STEP || was > Date.now())
  }

  #watch(isStamping: boolean, leastStep: number = GRAIN): Promise<void> {
    const isNews = (latest: number): boolean =>
      Date.now() < latest - leastStep || (isStamping && Date.now() > latest + GRAIN)
    if (this.#latest !== undefined && !isNews(this.#latest)) return this.#noting
    const note = async (): Promise<void> => {
      this.#latest ??= (await this.#read()).latest
      if (!isNews(this.#latest)) return
      const time = Date.now()
      const was = this.#latest
      const { steps } = await this.#read()
      if (time < was) steps.push({ time, was, sequence: (await this.store.nextSequences(1))[0] as number })
      const clock: Clock = { latest: time, steps: steps.slice(-MOST_STEPS) }
      await this.store.registry.put('history', 'clock', clock)
      this.#latest = time
    }
    // The order of versions does not rest on this, so a full disk only puts it off.
    this.#noting = this.#noting.then(note).catch(() => {})
    return this.#noting
  }

  async #read(): Promise<Clock> {
    return (await readNote<Clock>(this.store.registry, 'history', 'clock')) ?? { latest: 0, steps: [] }
  }
}
