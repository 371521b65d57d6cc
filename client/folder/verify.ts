/** Has the server read a folder's files again, and compares a local folder with them. Every file is read. */

import { join } from 'node:path'
import { safeSegments } from '../../platform/local-names.js'
import { quoted } from '../../protocol/text.js'
import type { Runs } from '../../protocol/tree.js'
import { MiB } from '../../protocol/wire.js'
import { contentUrl } from '../api/requests.js'
import { verify } from '../api/verify.js'
import { IntegrityError, LocalFileError } from '../errors.js'
import type { Transfer } from '../transfer/transfer.js'
import type { Difference, FolderVerification, VerifyFolderOptions } from '../types.js'
import { chosenNames } from './choice.js'
import { readLarge, readSmall } from './hashing.js'
import { entryOf, type FolderJob, type Item } from './job.js'
import { localTree } from './local-tree.js'
import { march, nothing, type Pair } from './march.js'
import { existingTree, type RemoteFolder, verifySmall } from './remote-tree.js'

export async function verifyFolder(
  job: FolderJob,
  { root, prefix }: RemoteFolder,
  options: VerifyFolderOptions,
): Promise<FolderVerification> {
  const { localFolder, links = false } = options
  const tree = await existingTree(job.call, { root, prefix })
  const outcome: FolderVerification = {
    verified: true,
    files: 0,
    size: 0,
    differences: [],
    failures: job.report.failures,
  }
  const differs = (kind: Difference['kind'], path: string): undefined => {
    const difference = { kind, path }
    outcome.verified = false
    if (options.keepResults !== false) outcome.differences.push(difference)
    options.onDifference?.(difference)
    return undefined
  }

  const choose = async (pair: Pair): Promise<Item | undefined> => {
    const { path, remote } = pair
    let { local } = pair
    if (local?.kind === 'unreadable') return void job.fail(path, local.error)
    if (!remote) {
      const isCarried =
        local?.kind === 'file' ||
        (local?.kind === 'link' && links) ||
        (local?.isEmpty && !pair.hasRemoteContent && tree.hasBatches)
      return isCarried && path !== '' ? differs('extra', path) : undefined
    }
    const { entry } = remote
    if (entry.kind === 'link' && !links) return undefined
    if (localFolder !== undefined && !local) differs('missing', path)
    const isOther =
      local &&
      (local.kind !== (entry.kind ?? 'file') ||
        (!entry.kind && (local.size !== entry.size || (entry.executable && local.executable === false))))
    if (isOther) differs('different', path)
    if (entry.kind === 'folder') return undefined
    if (isOther) local = undefined
    if (!entry.kind) Object.assign(outcome, { files: outcome.files + 1, size: outcome.size + entry.size })
    return job.itemOf(
      { path, local, remote },
      entry.name,
      join(localFolder ?? '', path),
      entry.size,
      !entry.kind,
    )
  }
  const compare = (item: Item, sha256: string | null): void => {
    if (item.local && item.sha256 !== sha256) differs('different', item.path)
  }
  const batch = async (items: Item[], { call }: Transfer): Promise<Item[]> => {
    const [intact] = await Promise.all([
      verifySmall(call, root, tree.hasBatches ? items.map(entryOf) : []),
      readSmall(items.filter(({ local }) => local)),
    ])
    for (const item of items) {
      if (!intact.has(entryOf(item).id) || (item.local && !item.sha256)) continue
      compare(item, entryOf(item).sha256)
      job.done(item)
    }
    return items.filter(({ isDone }) => !isDone)
  }
  const single = async (item: Item, { call, gauge }: Transfer): Promise<void> => {
    const stored = verify(call, gauge, contentUrl({ root, id: entryOf(item).id }).href, undefined).catch(
      (error: unknown) => {
        if (!(error instanceof IntegrityError)) throw error
        return differs('damaged', item.path)
      },
    )
    const [record] = await Promise.all([stored, item.local?.kind === 'file' && readLarge(item, call)])
    if (item.local && !item.sha256)
      throw new LocalFileError('unreadable', item.file, `Cannot read ${quoted(item.file)}.`)
    compare(item, record?.sha256 ?? entryOf(item).sha256)
  }

  const names = chosenNames(
    job.call,
    tree,
    ({ name }) => !job.isExcluded(name.slice(prefix.length)),
    options.allOwners,
  )
  const local = localFolder === undefined ? nothing() : localTree(localFolder, job.isExcluded, links)
  await job.run(reunited(march(local, names, prefix)), choose, {
    capacity: () => ({ files: 400, bytes: 4 * MiB }),
    batch,
    single,
  })
  return { ...outcome, verified: outcome.verified && job.report.totals.failed === 0 }
}

/** Pairs a name that a download had to change with the local file that it became. */
async function* reunited(runs: Runs<Pair>): AsyncGenerator<Pair[]> {
  const renamed: [saved: string, pair: Pair][] = []
  const strays = new Map<string, Pair>()
  const isPlain = (pair: Pair): boolean => {
    const { path, local, remote } = pair
    const saved = local || remote?.entry.kind ? path : safeSegments(path).join('/')
    if (saved !== path) renamed.push([saved, pair])
    else if (!remote && local?.kind === 'file' && /[_~]/.test(path)) strays.set(path, pair)
    else return true
    return false
  }
  for await (const pairs of runs) yield pairs.filter(isPlain)
  yield renamed.map(([saved, pair]) => {
    const stray = strays.get(saved)
    strays.delete(saved)
    return { ...pair, ...stray, remote: pair.remote }
  })
  yield [...strays.values()]
}
