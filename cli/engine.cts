/** Settings for V8 that keep the command's memory flat. The library leaves its host's engine alone. */
import perf = require('node:perf_hooks')
import v8 = require('node:v8')

/** A later V8 may have dropped a flag, and would complain of it. */
const LAST_KNOWN_V8 = 13
const WINDOW = 500
/** The share of time spent collecting above which more memory pays. */
const BUSY = 0.08

/** Left alone, the young generation grows by tens of MiB over a long transfer, and gains nothing by it. */
function growOnlyWhenBusy(): void {
  let [factor, since, collecting] = [1, performance.now(), 0]
  const apply = (): void => v8.setFlagsFromString(`--semi-space-growth-factor=${factor}`)
  const observer = new perf.PerformanceObserver((collections) => {
    for (const { duration } of collections.getEntries()) collecting += duration
    const elapsed = performance.now() - since
    if (elapsed < WINDOW) return
    ;[factor, since, collecting] = [collecting > BUSY * elapsed ? 2 : 1, performance.now(), 0]
    apply()
  })
  observer.observe({ type: 'gc' })
  apply()
  // Starting a thread resets the flag.
  process.on('worker', (worker) => worker.once('online', apply))
}

if (Number.parseInt(process.versions.v8, 10) <= LAST_KNOWN_V8) {
  // With a flag changed, Node's own modules lose their code cache, so the large ones are loaded first.
  for (const name of ['crypto', 'fs/promises', 'http', 'stream/promises', 'worker_threads', 'zlib'])
    require(`node:${name}`)
  growOnlyWhenBusy()
  // Optimising undici's WebAssembly parser would take 30 MiB, and bodies pass through it untouched.
  v8.setFlagsFromString('--liftoff-only')
}
