// Joins the command and the client into one CommonJS file. Packages stay outside, where npm can update them.
import { join, posix, relative, sep } from 'node:path'
import { build } from 'esbuild'

const FOLDER = 'dist/cli'

/** The server finds its workers and its page beside its own files, and depends on ES modules. */
const leaveServerOut = {
  name: 'leave-server-out',
  setup({ onResolve }) {
    onResolve({ filter: /^\.\.\/.*server\// }, ({ kind, path, resolveDir }) => {
      if (kind !== 'dynamic-import') return undefined
      return { path: relative(FOLDER, join(resolveDir, path)).replaceAll(sep, posix.sep), external: true }
    })
  },
}

export function bundleCommand() {
  return build({
    entryPoints: [`${FOLDER}/main.js`],
    outfile: `${FOLDER}/bundle.cjs`,
    bundle: true,
    platform: 'node',
    format: 'cjs',
    packages: 'external',
    // Only `createRequire` is given it, and takes a path as well.
    define: { 'import.meta.url': '__filename' },
    plugins: [leaveServerOut],
  })
}
