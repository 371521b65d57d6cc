/**
 * What a folder run does about one path. Upload, download, verify and the dry run all take their actions from `decide`,
 * which reads and changes nothing. Where only the content can tell, it answers `compare`, and is asked again with the result.
 */
import { isWhole, type TreeEntry } from '../../protocol/tree.js'
import type { LocalEntry } from './local-tree.js'
import type { Pair } from './pairs.js'

export type Action =
  /** Nothing is to be done, as for a folder that its files imply. */
  | 'none'
  /** The local entry cannot be read. */
  | 'unreadable'
  /** The stored version is damaged, so it replaces nothing. */
  | 'damaged'
  /** The source has something here that is not carried. What stands for it is never deleted. */
  | 'leave-out'
  | 'compare'
  /** Both ends have the same. */
  | 'keep'
  /** Only the executable bit differs. */
  | 'set-mode'
  /** The destination lacks it, or has something else. */
  | 'copy'
  /** Only the destination has it. A mirror deletes it. */
  | 'delete'

export interface Rules {
  /** Verifying goes down: it reports what a download would do. */
  direction: 'up' | 'down'
  links: boolean
  /** What an upload does about a changed executable bit. A new version leaves history as it was. */
  onNewMode: 'keep' | 'set-mode' | 'copy'
  /** False if two files differ whatever their contents. There is no `stored` one if the server has none, or does not list it. */
  mayBeSame(local: LocalEntry, stored: TreeEntry | undefined): boolean
}

/** `isSame` is given once the contents have been compared. */
export function decide(pair: Pair, rules: Rules, isSame?: boolean): Action {
  if (pair.local?.kind === 'unreadable' && !(rules.direction === 'down' && pair.remote)) return 'unreadable'
  return rules.direction === 'up' ? decideUp(pair, rules, isSame) : decideDown(pair, rules, isSame)
}

function decideUp({ local, remote }: Pair, rules: Rules, isSame: boolean | undefined): Action {
  if (local && !isCarried(local, rules)) return 'leave-out'
  if (!local || (local.kind === 'folder' && !local.isEmpty)) return remote ? 'delete' : 'none'
  const stored = remote?.entry
  if (stored && (remote.supersededBy || stored.state !== 'ready' || kindOf(stored) !== local.kind))
    return 'copy'
  if (local.kind === 'folder') return stored ? 'keep' : 'copy'
  if (isSame === undefined) return rules.mayBeSame(local, stored) ? 'compare' : 'copy'
  if (!isSame) return 'copy'
  const isModeKnown = stored && local.kind === 'file' && local.executable !== undefined
  return isModeKnown && local.executable !== Boolean(stored.executable) ? rules.onNewMode : 'keep'
}

function decideDown(
  { path, local, remote, hasRemoteContent }: Pair,
  rules: Rules,
  isSame: boolean | undefined,
): Action {
  if (!remote) return local && path !== '' && !hasRemoteContent && isCarried(local, rules) ? 'delete' : 'none'
  const stored = remote.entry
  if (stored.kind === 'link' && !rules.links) return 'leave-out'
  if (stored.damaged) return 'damaged'
  if (stored.kind === 'folder') return path === '' || local?.kind === 'folder' ? 'none' : 'copy'
  if (local?.kind !== kindOf(stored) || !isWhole(stored)) return 'copy'
  if (isSame === undefined) return rules.mayBeSame(local, stored) ? 'compare' : 'copy'
  if (!isSame) return 'copy'
  // A file that a download has replaced keeps its permissions, so the bit is only ever added.
  return stored.executable && local.executable === false ? 'set-mode' : 'keep'
}

function isCarried({ kind }: LocalEntry, { links }: Rules): boolean {
  return kind !== 'other' && (kind !== 'link' || links)
}

function kindOf({ kind }: TreeEntry): LocalEntry['kind'] {
  return kind ?? 'file'
}
