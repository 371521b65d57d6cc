// Joins the command's modules into a few files, which load faster. Packages stay outside, where npm can update them.
import { readFile } from 'node:fs/promises'
import { basename, join, posix, relative, sep } from 'node:path'
import { build } from 'esbuild'

const FOLDER = 'dist/cli'
const SERVER_FOLDER = `${FOLDER}/server`
const COMMON = { bundle: true, platform: 'node', packages: 'external' }

/** The server depends on ES modules, so it is bundled apart. Adds the modules that lead into it to `entryPoints`. */
const leaveServerOut = (entryPoints) => ({
  name: 'leave-server-out',
  setup({ onResolve }) {
    onResolve({ filter: /^\.\.\/.*server\// }, ({ kind, path, resolveDir }) => {
      if (kind !== 'dynamic-import') return undefined
      entryPoints[basename(path, '.js')] = join(resolveDir, path)
      return { path: `./server/${basename(path)}`, external: true }
    })
  },
})

/** The server finds its workers and its page beside its own modules, where they stay. */
const keepModuleUrls = {
  name: 'keep-module-urls',
  setup({ onLoad }) {
    onLoad({ filter: /\.js$/ }, async ({ path }) => {
      const original = JSON.stringify(relative(SERVER_FOLDER, path).replaceAll(sep, posix.sep))
      const code = await readFile(path, 'utf8')
      return { contents: code.replaceAll('import.meta.url', `new URL(${original}, import.meta.url)`) }
    })
  },
}

export async function bundleCommand() {
  const entryPoints = {}
  await build({
    ...COMMON,
    entryPoints: [`${FOLDER}/main.js`],
    outfile: `${FOLDER}/bundle.cjs`,
    format: 'cjs',
    // Only `createRequire` is given it, and takes a path as well.
    define: { 'import.meta.url': '__filename' },
    plugins: [leaveServerOut(entryPoints)],
  })
  await build({
    ...COMMON,
    entryPoints,
    outdir: SERVER_FOLDER,
    format: 'esm',
    // Each store's code is loaded only for that store.
    splitting: true,
    plugins: [keepModuleUrls],
  })
}
