// Preloaded into a command, to report its peak memory on descriptor 3.
import fs = require('node:fs')
import threads = require('node:worker_threads')

if (threads.isMainThread) process.on('exit', () => fs.writeSync(3, fs.readFileSync('/proc/self/status')))
