/**
 * Keeps each turn of the event loop short, however many transfers are ready to move. Node accepts one
 * connection a turn, and a request takes several, so long turns would shut newcomers out.
 */

const STEPS_A_TURN = 4

const waiting: (() => void)[] = []
let steps = 0

/** A transfer awaits this before each piece of work. It waits only while others have used up the turn. */
export function cooperate(): Promise<void> | undefined {
  if (steps === STEPS_A_TURN) return new Promise((resolve) => waiting.push(resolve))
  if (steps++ === 0) setImmediate(startTurn)
  return undefined
}

function startTurn(): void {
  const next = waiting.splice(0, STEPS_A_TURN)
  steps = next.length
  if (steps > 0) setImmediate(startTurn)
  for (const resolve of next) resolve()
}
