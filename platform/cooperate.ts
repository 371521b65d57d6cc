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

const LONGEST_STRETCH = 20

let stretch: { since: number; over: Promise<void> } | undefined

/** A loop over a request's many items awaits this for each. It waits for the next turn only once this one has grown long. */
export function yieldIfLong(): Promise<void> | undefined {
  stretch ??= {
    since: performance.now(),
    over: new Promise((resolve) =>
      setImmediate(() => {
        stretch = undefined
        resolve()
      }),
    ),
  }
  return performance.now() - stretch.since > LONGEST_STRETCH ? stretch.over : undefined
}

/** Like `map`, with turns for others in between. */
export async function mapInTurns<T, U>(items: readonly T[], convert: (item: T) => U): Promise<U[]> {
  const converted: U[] = []
  for (const item of items) {
    const turn = yieldIfLong()
    if (turn) await turn
    converted.push(convert(item))
  }
  return converted
}
