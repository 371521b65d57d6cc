// Installs and builds whatever is missing or stale, so that `npm start` and `npm test` work on a fresh clone.
import { execSync } from 'node:child_process'
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'

const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0
const run = (command) => execSync(command, { stdio: ['ignore', 2, 2] })

const installed = modified('node_modules/.package-lock.json')
if (installed + 5000 < modified('package-lock.json') || !existsSync('node_modules/typescript')) {
  run('npm ci --include=dev --ignore-scripts')
}

const folders = [...JSON.parse(readFileSync('tsconfig.json', 'utf8')).include, 'web', 'scripts']
const sources = folders
  .filter((folder) => existsSync(folder))
  .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
const built = modified('dist/.built')
if ([...sources, 'package-lock.json'].some((path) => modified(path) > built)) run('npm run build')
