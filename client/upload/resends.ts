/**
 * Says when a request that went silent is sent again without a HEAD in between. A balancer that takes two nodes in turn
 * would otherwise give every HEAD to the live one, and every PATCH to the frozen one.
 */
export class Resends {
  #wasSilent = false
  #isUnderWay = false
  #hasHelped = false

  /** Asked once for each silence. The first is blamed on the link, unless a resend has helped before. */
  isWorthTrying(): boolean {
    if (this.#isUnderWay) this.#hasHelped = false
    this.#isUnderWay = !this.#isUnderWay && (this.#hasHelped || this.#wasSilent)
    this.#wasSilent = true
    return this.#isUnderWay
  }

  answered(): void {
    this.#hasHelped ||= this.#isUnderWay
  }

  progressed(): void {
    this.#wasSilent = false
    this.#isUnderWay = false
  }
}
