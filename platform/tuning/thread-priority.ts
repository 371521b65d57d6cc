import { constants, setPriority } from 'node:os'

/** Only on Linux does a priority concern one thread, rather than the process. Elsewhere this does nothing. */
export function lowerThreadPriority(): void {
  try {
    if (process.platform === 'linux') setPriority(constants.priority.PRIORITY_BELOW_NORMAL)
  } catch {
    // The process runs at a lower one already.
  }
}
