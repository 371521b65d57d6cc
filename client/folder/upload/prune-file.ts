/** `delete` and `keep` for one file or stream: its name is left with one version. */

import { isOwn, type Named, namesIn } from '../../../protocol/names.js'
import { quoted } from '../../../protocol/text.js'
import { fetchRecord } from '../../api/requests.js'
import { hasStatus, UsageError, unlessGone } from '../../errors.js'
import type { Call } from '../../http/call.js'
import { term } from '../../terms.js'
import type { FolderOptions, KeepOptions } from '../../types.js'
import { type RemoteTree, remoteTree } from '../remote-tree.js'
import { Reporter } from '../report.js'
import { Pruner } from './pruner.js'

/**
 * To be called before the upload, so that what cannot be done is refused first. Returns the step that follows it, which
 * takes the new version's id; in a dry run there is none.
 */
export async function preparePruning(
  call: Call,
  root: URL | undefined,
  name: string,
  options: FolderOptions & KeepOptions,
): Promise<(id?: string) => Promise<void>> {
  const list = async (prefix: string): Promise<RemoteTree | undefined> =>
    root &&
    remoteTree(call, { root, prefix }).catch((error: unknown) =>
      hasStatus(error, 403) ? undefined : Promise.reject(error),
    )
  const tree = await list(name)
  if (!root || !tree) {
    const reason = root ? 'this token or link cannot list files' : 'tus cannot list files'
    if (options.keep !== undefined) throw new UsageError(`${term('keep')} does not work here: ${reason}.`)
    call.warn('limited', `The older versions of ${quoted(name)} stay: ${reason}.`)
    return async () => {}
  }
  const pruner = new Pruner(call, root, tree, new Reporter(call, options), options)
  return async (id) => {
    // A hook may have given it another name.
    const stored = id ? (await fetchRecord(call, { root, id }).catch(unlessGone))?.name : name
    const versions = stored && (await versionsOf(stored, id ? await list(stored) : tree))
    if (!versions) return
    await pruner.keepOnly(versions, id)
    await pruner.removeSuperseded()
    const wayBack = await pruner.conclude(stored)
    if (wayBack) call.notice('limited', wayBack)
  }
}

async function versionsOf(name: string, tree: RemoteTree | undefined): Promise<Named | undefined> {
  // They come first among the names that start with this one.
  async function* ownVersions({ entries, user }: RemoteTree): RemoteTree['entries'] {
    for await (const page of entries) {
      yield page.filter((entry) => entry.name === name && isOwn(entry, user))
      if (page.at(-1)?.name !== name) return
    }
  }
  if (tree) for await (const [named] of namesIn(ownVersions(tree), tree.user)) if (named) return named
  return undefined
}
