// Preloaded to imitate other systems. QUIRK=bsize: statfs as on Docker Desktop's shares. QUIRK=rename: every
// rename fails at first, as while a virus scanner on Windows holds the file. QUIRK=opens: the path of each
// file that is opened is added to OPENS_LOG.
const fs = require('node:fs')
const promises = require('node:fs/promises')
const { syncBuiltinESMExports } = require('node:module')

const { rename, statfs } = promises
const refused = new Set()

if (process.env.QUIRK === 'bsize') {
  promises.statfs = async (path) => ({ ...(await statfs(path)), bsize: 256 * 4096 })
}
if (process.env.QUIRK === 'rename') {
  promises.rename = async (from, to) => {
    if (refused.delete(from)) return rename(from, to)
    refused.add(from)
    throw Object.assign(new Error('EPERM: operation not permitted, rename'), { code: 'EPERM' })
  }
}
if (process.env.QUIRK === 'opens') {
  const log = fs.openSync(process.env.OPENS_LOG, 'a')
  for (const [module, name] of [
    [fs, 'open'],
    [fs, 'openSync'],
    [promises, 'open'],
    [promises, 'readFile'],
  ]) {
    const original = module[name]
    module[name] = (path, ...rest) => {
      fs.writeSync(log, `${path}\n`)
      return original(path, ...rest)
    }
  }
}
syncBuiltinESMExports()
