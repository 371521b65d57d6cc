// Preloaded into a server with --expose-gc. On SIGUSR2 it prints the memory that is really still in use.
if (require('node:worker_threads').isMainThread) {
  process.on('SIGUSR2', () => {
    globalThis.gc()
    setTimeout(() => {
      globalThis.gc()
      const { heapUsed, arrayBuffers } = process.memoryUsage()
      process.stderr.write(`in use: ${heapUsed + arrayBuffers}\n`)
    }, 100)
  })
}
