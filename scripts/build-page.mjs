// Bundles web/ into dist/web/, so that the page needs nothing from outside the server.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { build } from 'esbuild'

const COMMON = {
  outdir: 'dist/web',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  metafile: true,
  logLevel: 'warning',
}

/** The only modules of the download engine that need Node. */
const NODE_ONLY = /\/(checksums|free-chunks|spill-file)\.js$|^\.\/compression\.js$/

const withoutNode = {
  name: 'without-node',
  setup({ onResolve }) {
    onResolve({ filter: NODE_ONLY }, () => ({ path: resolve('web/save/without-node.ts') }))
  },
}

export async function buildPage() {
  const builds = await Promise.all([
    build({
      ...COMMON,
      entryPoints: ['app.tsx', 'checksum-worker.ts', 'style.css', 'index.html', 'icon.svg'].map(
        (name) => `web/${name}`,
      ),
      loader: { '.html': 'copy', '.svg': 'copy' },
    }),
    build({
      ...COMMON,
      entryPoints: { 'save-worker': 'web/save/worker.ts' },
      inject: ['web/save/buffer.ts'],
      plugins: [withoutNode],
    }),
  ])
  writeFileSync(
    'dist/web/LICENSES.txt',
    licencesOf(builds.flatMap(({ metafile }) => Object.keys(metafile.inputs))),
  )
}

/** The bundled libraries ask that their licences travel with their code. */
function licencesOf(inputs) {
  const packages = new Set(inputs.flatMap((path) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []))
  const texts = [...packages].sort().flatMap((folder) =>
    readdirSync(folder)
      .filter((name) => /^licen[cs]e/i.test(name))
      .map(
        (name) => `${folder.split('node_modules/').at(-1)}\n\n${readFileSync(join(folder, name), 'utf8')}`,
      ),
  )
  return texts.join('\n\n')
}
