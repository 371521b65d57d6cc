// Compiles the package into dist/. Plain JavaScript, because it runs before anything is compiled.
import { execFileSync } from 'node:child_process'
import { chmodSync, rmSync, writeFileSync } from 'node:fs'
import { buildSync } from 'esbuild'
import { buildPage } from './build-page.mjs'
import { bundleCommand } from './bundle-command.mjs'

const compiler = 'node_modules/typescript/bin/tsc'

rmSync('dist', { recursive: true, force: true })
execFileSync(process.execPath, [compiler], { stdio: 'inherit' })
await buildPage()
for (const worker of ['integrity/hash-worker', 'client/folder/file-worker']) {
  const [script] = buildSync({
    entryPoints: [`${worker}.ts`],
    bundle: true,
    platform: 'node',
    write: false,
  }).outputFiles
  writeFileSync(`dist/${worker}-source.js`, `export const SOURCE = ${JSON.stringify(script.text)}\n`)
}
await bundleCommand()
chmodSync('dist/cli/bin.cjs', 0o755)
writeFileSync('dist/.built', '')
