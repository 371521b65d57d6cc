const TICK = 250
/** A longer gap between two ticks means that the process was stopped, or the machine asleep. */
const LONGEST_GAP = 1000

let total = 0
let lastRead: number | undefined

/** A clock for timeouts, in milliseconds. It stands still while this process does. */
export function awakeTime(): number {
  const now = performance.now()
  if (lastRead === undefined) setInterval(awakeTime, TICK).unref?.()
  total += Math.min(LONGEST_GAP, now - (lastRead ?? now))
  lastRead = now
  return total
}
