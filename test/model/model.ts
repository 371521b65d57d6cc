/**
 * What each name of one folder should mean, now and at earlier times. It hears only what commands have reported, and
 * knows nothing of how a server keeps its files.
 */
import { HOUR } from '../support/clock'

/** A wrong clock may shorten history by this much. */
const CLOCK_ERROR = 2 * HOUR

export const unmarked = (name) => name.replaceAll(/~[0-9a-f]{8}/g, '')

export const isExpected = (files, name) =>
  files.has(name) ||
  [...files.values()].some((version) => version.isGuests && version.name === unmarked(name))

export class Model {
  /** By name, the owner's version that it means: `{ id, name, sha256, until }`. */
  own = new Map()
  /** All that guests have sent, under the names that they gave. None ever takes another's place. */
  guests = []
  /** Versions that were replaced, and that a later run may retire. */
  older = []
  /** Every version that a command has reported as stored. */
  reported = []
  /** `{ time, files }`: what each name meant then. */
  snapshots = []
  /** The contents that have been damaged on the server. Twins may share the damage. */
  rotten = new Set()

  /** A guest's file may be under a marked name, so it is listed by its id. */
  get files() {
    return new Map([...this.guests.map((version) => [version.id, version]), ...this.own])
  }

  sent({ id, name, sha256 }, isOwed) {
    if (this.guests.some((version) => version.id === id)) return
    const version = { id, name, sha256, until: isOwed ? Number.POSITIVE_INFINITY : 0, isGuests: true }
    this.guests.push(version)
    this.reported.push(version)
  }

  stored({ id, name, sha256 }) {
    const before = this.own.get(name)
    if (before?.id === id) return
    if (before) this.older.push(before)
    const version = { id, name, sha256, until: Number.POSITIVE_INFINITY }
    // Mending takes the damaged version's place, in history too.
    if (before?.sha256 === sha256 && this.rotten.has(sha256)) before.mendedBy = version
    this.reported.push(version)
    this.own.set(name, version)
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
    for (const name of [...this.own.keys()].filter(isNamed)) this.own.delete(name)
    this.guests = this.guests.filter(({ name }) => !isNamed(name))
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
    const placesOf = ({ name, isGuests }) =>
      isGuests ? [...got.keys(), ...damaged].filter((place) => unmarked(place) === name) : [name]
    for (const version of expected.values()) {
      const { name, sha256 } = version
      const places = placesOf(version)
      const isDamaged = places.some((place) => damaged.has(place))
      const isExcused = !this.isOwed(version, now) || (isDamaged && this.rotten.has(sha256))
      if (!isExcused && !places.some((place) => got.get(place) === sha256 && !damaged.has(place)))
        faults.push(
          `${name} is ${isDamaged ? 'called damaged' : (got.get(name) ?? 'missing')}, not ${sha256}`,
        )
    }
    for (const name of got.keys()) if (!isExpected(expected, name)) faults.push(`${name} should not be there`)
    return faults
  }
}
