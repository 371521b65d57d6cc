/** Settings for V8 that keep the command's memory flat. The library leaves its host's engine alone. */
import perf = require('node:perf_hooks')
import v8 = require('node:v8')

/** A later V8 may have dropped a flag, and would complain of it. */
const LAST_KNOWN_V8 = 13
const WINDOW = 500
/** The share of time spent collecting above which more memory pays. */
const BUSY = 0.08
const LEAN = '--semi-space-growth-factor=1 --heap-growing-percent=20'
const USUAL = '--semi-space-growth-factor=2 --heap-growing-percent=0'

/** Left alone, the heap grows by tens of MiB over a long transfer, and gains nothing by it. */
function growOnlyWhenBusy(): void {
  let [flags, since, collecting] = [LEAN, performance.now(), 0]
  const apply = (): void => v8.setFlagsFromString(flags)
  const observer = new perf.PerformanceObserver((collections) => {
    for (const { duration } of collections.getEntries()) collecting += duration
    const elapsed = performance.now() - since
    if (elapsed < WINDOW) return
    ;[flags, since, collecting] = [collecting > BUSY * elapsed ? USUAL : LEAN, performance.now(), 0]
    apply()
  })
  observer.observe({ type: 'gc' })
  apply()
  // Starting a thread resets the growth factor.
  process.on('worker', (worker) => worker.once('online', apply))
}

if (Number.parseInt(process.versions.v8, 10) <= LAST_KNOWN_V8) {
  // With a flag changed, Node's own modules lose their code cache, so the large ones are loaded first.
  for (const name of ['crypto', 'fs/promises', 'http', 'stream/promises', 'worker_threads', 'zlib'])
    require(`node:${name}`)
  growOnlyWhenBusy()
  // Optimising undici's WebAssembly parser would take 30 MiB, and bodies pass through it untouched.
  v8.setFlagsFromString('--liftoff-only')
  // On a folder that takes a second, the compiler would otherwise use nearly a third of the CPU time.
  v8.setFlagsFromString('--max-inlined-bytecode-size-cumulative=200')
}
