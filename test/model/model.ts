/**
 * What each name of one folder should mean, now and at earlier times. It hears only what commands have reported, and
 * knows nothing of how a server keeps its files.
 */
import { HOUR } from '../support/clock'

/** A wrong clock may shorten history by this much. */
const CLOCK_ERROR = 2 * HOUR

export class Model {
  /** By name, the version that it means: `{ id, name, sha256, until }`. The owner's come before a guest's. */
  own = new Map()
  guests = new Map()
  /** Versions that were replaced, and that a later run may retire. */
  older = []
  /** Every version that a command has reported as stored. */
  reported = []
  /** `{ time, files }`: what each name meant then. */
  snapshots = []
  /** The contents that have been damaged on the server. Twins may share the damage. */
  rotten = new Set()

  get files() {
    return new Map([...this.guests, ...this.own])
  }

  stored({ id, name, sha256 }, isGuest = false) {
    const names = isGuest ? this.guests : this.own
    const before = names.get(name)
    if (before?.id === id) return
    if (before && !isGuest) this.older.push(before)
    const version = { id, name, sha256, until: Number.POSITIVE_INFINITY }
    // Mending takes the damaged version's place, in history too.
    if (before?.sha256 === sha256 && this.rotten.has(sha256)) before.mendedBy = version
    this.reported.push(version)
    names.set(name, version)
  }

  /** The owner's version of this name is no longer wanted. */
  dropped(name) {
    if (this.own.has(name)) this.older.push(this.own.get(name))
    this.own.delete(name)
  }

  /** A run may have retired the older versions. With `isSure` it has, so no later run can shorten their stay. */
  retired(until, isSure) {
    for (const version of this.older) version.until = Math.min(version.until, until)
    if (isSure) this.older = []
  }

  /** Somebody has removed these names for good; or, with no argument, all of them. */
  removed(isNamed = () => true) {
    for (const version of this.reported) if (isNamed(version.name)) version.until = 0
    for (const names of [this.own, this.guests])
      for (const name of [...names.keys()].filter(isNamed)) names.delete(name)
  }

  isOwed(version, now) {
    return version.until > now + CLOCK_ERROR && (!version.mendedBy || this.isOwed(version.mendedBy, now))
  }

  /**
   * The rule. `got` has each restored file's SHA-256 by its name, and `damaged` the names that the command called
   * damaged. Returns what breaks it.
   */
  faultsIn(expected, { got, damaged }, now) {
    const faults = []
    for (const [name, version] of expected) {
      const isExcused = !this.isOwed(version, now) || (damaged.has(name) && this.rotten.has(version.sha256))
      if (!isExcused && (damaged.has(name) || got.get(name) !== version.sha256))
        faults.push(
          `${name} is ${damaged.has(name) ? 'called damaged' : (got.get(name) ?? 'missing')}, not ${version.sha256}`,
        )
    }
    for (const name of got.keys()) if (!expected.has(name)) faults.push(`${name} should not be there`)
    return faults
  }
}
