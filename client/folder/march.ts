/** One walk over two sorted listings. Upload, download, verify, `dryRun` and `delete` all follow from it. */
import { compareNames, type Named } from '../../protocol/tree.js'
import type { LocalEntry } from './local-tree.js'

/** What is at one path: only here, only there, or both. */
export interface Pair {
  path: string
  local?: LocalEntry
  remote?: Named
  /** On a local folder: the server has something in it. */
  hasRemoteContent?: boolean
}

/** Remote names start with `prefix`, which local paths lack. */
export async function* march(
  runs: AsyncIterable<LocalEntry[]>,
  names: AsyncIterable<Named>,
  prefix: string,
): AsyncGenerator<Pair> {
  const iterator = names[Symbol.asyncIterator]()
  const pathOf = ({ name }: Named): string => name.slice(prefix.length)
  let remote: Named | undefined = (await iterator.next()).value
  for await (const run of runs) {
    for (const local of run) {
      const { path } = local
      for (; remote && compareNames(pathOf(remote), path) < 0; remote = (await iterator.next()).value)
        yield { path: pathOf(remote), remote }
      if (remote && pathOf(remote) === path) {
        yield { path, local, remote }
        remote = (await iterator.next()).value
      } else
        yield {
          path,
          local,
          hasRemoteContent:
            local.kind === 'folder' && remote !== undefined && pathOf(remote).startsWith(path),
        }
    }
  }
  for (; remote; remote = (await iterator.next()).value) yield { path: pathOf(remote), remote }
}

export async function* nothing(): AsyncGenerator<never> {}
