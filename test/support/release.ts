import { pathToFileURL } from 'node:url'
import { beforeEach } from 'vitest'
import { isBuilt, releaseDir } from './build-releases'
import { needs, ROOT } from './processes'

const version = (dir) => ({
  dir,
  bin: `${dir}/dist/cli/bin.cjs`,
  load: (path) => import(pathToFileURL(`${dir}/dist/${path}`).href),
})

export const TODAY = version(ROOT.replace(/\/$/, ''))

/** A built release, for the tests of one `describe`. */
export function useRelease(commit) {
  beforeEach((context) => needs(context, `commit ${commit} in the git history`, isBuilt(commit)))
  return version(releaseDir(commit))
}
