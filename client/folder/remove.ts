import { forEachLimited } from '../../platform/concurrency.js'
import { readOnly } from '../../protocol/problems.js'
import { quoted } from '../../protocol/text.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { askJson, contentUrl } from '../api/requests.js'
import { ServerError, unlessGone } from '../errors.js'
import type { Call } from '../http/call.js'
import { term } from '../terms.js'
import type { RemoveFolderOptions } from '../types.js'
import { existingTree, type RemoteFolder } from './remote-tree.js'

const AT_ONCE = 500

export async function removeFiles(call: Call, root: URL, ids: string[], hasBatches: boolean): Promise<void> {
  if (ids.length === 0) return
  if (hasBatches) return askJson(call, root, 'api/deletions', 'POST', { ids })
  await forEachLimited(ids, 8, (id) =>
    askJson(call, root, contentUrl({ root, id }), 'DELETE').catch(unlessGone),
  )
}

/** Every version of everything under the folder, and its history if `folder` leads there. Other users' files go only if that is asked for. */
export async function removeFolder(
  call: Call,
  folder: RemoteFolder,
  { allOwners, onRemove }: RemoveFolderOptions,
): Promise<{ files: number; size: number }> {
  const { user, hasOwn, hasBatches, entries } = await existingTree(call, folder)
  const others = `${quoted(folder.prefix)} holds other users' files. ${term('allOwners')} deletes those too.`
  const totals = { files: 0, size: 0 }
  const run: TreeEntry[] = []
  let isTold = false
  let published: string | undefined
  const flush = async (): Promise<void> => {
    await removeFiles(
      call,
      folder.root,
      run.map(({ id }) => id),
      hasBatches,
    )
    for (const { id, name, size } of run.splice(0)) {
      totals.files++
      totals.size += size
      onRemove?.({ id, name })
    }
  }
  for await (const listed of entries) {
    for (const entry of listed) {
      if (entry.published) published ??= readOnly(entry.name).message
      else if (allOwners || entry.owner === user) run.push(entry)
      else if (!hasOwn) throw new ServerError(403, 'forbidden', others)
      else if (!isTold) {
        isTold = true
        call.warn('ignored', others)
      }
      if (run.length === AT_ONCE) await flush()
    }
  }
  await flush()
  if (published && totals.files === 0) throw new ServerError(403, 'forbidden', published)
  if (published) call.warn('ignored', published)
  return totals
}
