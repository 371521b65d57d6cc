// Preloaded to give a process a wrong clock. CLOCK_FILE holds the shift in milliseconds, and is read again on SIGUSR2.
const { readFileSync } = require('node:fs')

const RealDate = Date
const read = () => Number(readFileSync(process.env.CLOCK_FILE, 'utf8'))
let shift = read()
process.on('SIGUSR2', () => {
  shift = read()
  process.stderr.write('the clock is set\n')
})
const now = () => RealDate.now() + shift
globalThis.Date = new Proxy(RealDate, {
  construct: (target, args, newTarget) =>
    Reflect.construct(target, args.length > 0 ? args : [now()], newTarget),
  get: (target, name) => (name === 'now' ? now : target[name]),
})
