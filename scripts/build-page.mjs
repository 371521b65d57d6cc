// Bundles web/ into dist/web/, so that the page needs nothing from outside the server.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'

export async function buildPage() {
  const { metafile } = await build({
    entryPoints: ['app.ts', 'checksum-worker.ts', 'style.css', 'index.html', 'icon.svg'].map(
      (name) => `web/${name}`,
    ),
    loader: { '.html': 'copy', '.svg': 'copy' },
    outdir: 'dist/web',
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
    metafile: true,
    logLevel: 'warning',
  })
  writeFileSync('dist/web/LICENSES.txt', licencesOf(Object.keys(metafile.inputs)))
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
