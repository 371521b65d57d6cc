// Preloaded to imitate other systems. QUIRK=bsize: statfs as on Docker Desktop's shares. QUIRK=rename: every
// rename fails at first, as while a virus scanner on Windows holds the file.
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
syncBuiltinESMExports()
