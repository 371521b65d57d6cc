import { BaseSequencer } from 'vitest/node'

/** Short files that take minutes. Vitest, which goes by size, would start them last and then wait for them alone. */
const LONG = /\/(trickle|large|large-zip|package|container)\.test\.ts$/

export default class LongestFirst extends BaseSequencer {
  async sort(files) {
    return (await super.sort(files)).toSorted((a, b) => LONG.test(b.moduleId) - LONG.test(a.moduleId))
  }
}
