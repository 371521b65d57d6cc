/** tus-js-client with its defaults. Arguments: an endpoint, and a file or a flat folder. */
import { createReadStream } from 'node:fs'
import { readdir, stat } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { Upload } from 'tus-js-client'
import { forEachLimited } from '../../platform/concurrency.js'

/** The default of `longhaul upload`. */
const CONCURRENCY = 8
const [endpoint, path = ''] = process.argv.slice(2)
const files = (await stat(path)).isDirectory()
  ? (await readdir(path)).map((name) => join(path, name))
  : [path]

await forEachLimited(
  files,
  CONCURRENCY,
  (file) =>
    new Promise((onSuccess, onError) => {
      new Upload(createReadStream(file) as never, {
        endpoint,
        metadata: { filename: basename(file) },
        onSuccess,
        onError,
      }).start()
    }),
)
