// Preloaded into a server to take its flushes out (FLUSH=skip), or to make the nth of them fail (FLUSH=n).
// Only flushes of uploaded data are touched, so the checkpoints go on claiming what the data does not have.
const promises = require('node:fs/promises')
const { syncBuiltinESMExports } = require('node:module')

// With FLUSH=signal, the first flush after each SIGWINCH fails.
let isDoomed = false
if (process.env.FLUSH === 'signal' && require('node:worker_threads').isMainThread) {
  process.on('SIGWINCH', () => {
    isDoomed = true
  })
}

const { open } = promises
let flushes = 0

promises.open = async (path, ...rest) => {
  const file = await open(path, ...rest)
  if (!/[0-9a-f]{32}$|\.part$/.test(path) || rest[0] === 'w') return file
  const datasync = file.datasync.bind(file)
  file.datasync = async () => {
    if (++flushes === Number(process.env.FLUSH) || isDoomed) {
      isDoomed = false
      throw Object.assign(new Error('EIO: i/o error'), { code: 'EIO' })
    }
    if (process.env.FLUSH !== 'skip') await datasync()
  }
  return file
}
syncBuiltinESMExports()
