/** Keeps the screen on, since a machine that sleeps sends nothing. Browsers allow it over HTTPS, for a tab that is in view. */
export class WakeLock {
  #isWanted = false
  #held: Promise<WakeLockSentinel | undefined> | undefined

  constructor() {
    // The browser ends the lock when the tab is hidden.
    document.addEventListener('visibilitychange', () => this.#renew())
  }

  want(isWanted: boolean): void {
    if (isWanted === this.#isWanted) return
    this.#isWanted = isWanted
    this.#renew()
  }

  #renew(): void {
    void this.#held?.then((lock) => lock?.release())
    this.#held =
      this.#isWanted && !document.hidden
        ? navigator.wakeLock?.request('screen').catch(() => undefined)
        : undefined
  }
}
