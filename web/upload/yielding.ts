const LONGEST_TURN = 20

/** For work on many files. Chromium asks another process about each, and the page stands still until it has the answer. */
export async function mapYielding<From, To>(items: From[], work: (item: From) => To): Promise<To[]> {
  const results: To[] = []
  let turnAt = performance.now()
  for (const item of items) {
    results.push(work(item))
    if (performance.now() - turnAt < LONGEST_TURN) continue
    await nextTurn()
    turnAt = performance.now()
  }
  return results
}

/** A timer would not do: a hidden tab gets one a second. */
function nextTurn(): Promise<unknown> {
  const { port1, port2 } = new MessageChannel()
  port2.postMessage(0)
  return new Promise((resolve) => {
    port1.onmessage = resolve
  }).finally(() => port1.close())
}
