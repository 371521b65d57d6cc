import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdir, rm } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { RELEASES } from '../releases/releases'

const ROOT = fileURLToPath(new URL('../../', import.meta.url))

export const releaseDir = (commit) => `${ROOT}.cache/releases/${commit}`
export const isBuilt = (commit) => existsSync(`${releaseDir(commit)}/dist/.built`)

/** Builds each release from the repository's history, with its own lock file, once. */
export default async function () {
  for (const commit of RELEASES.filter((commit) => !isBuilt(commit))) {
    const cwd = releaseDir(commit)
    const archive = spawnSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: 2 ** 28 })
    // A shallow clone or an unpacked archive. The tests then say what they lack.
    if (archive.status !== 0) continue
    await rm(cwd, { recursive: true, force: true })
    await mkdir(cwd, { recursive: true })
    execFileSync('tar', ['x'], { cwd, input: archive.stdout })
    execFileSync('npm', ['ci', '--include=dev', '--ignore-scripts', '--prefer-offline', '--no-audit'], {
      cwd,
    })
    execFileSync('npm', ['run', 'build'], { cwd })
  }
}
