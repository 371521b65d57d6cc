/** Which of a folder's files are the caller's to take. What others have put there comes only with a word about it. */

import { withGuestsApart } from '../../protocol/guests.js'
import { isOwn, type Named, namesIn } from '../../protocol/names.js'
import { quoted } from '../../protocol/text.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { senderOf } from '../api/sender.js'
import type { Call } from '../http/call.js'
import { term } from '../terms.js'
import { only, type RemoteTree } from './remote-tree.js'

type Code = 'ignored' | 'limited'

/** Whether a download takes this file. An admin's leaves out other users' files, if the folder has any of their own. */
export function isTakenFrom({ user, hasOwn }: RemoteTree, allOwners = false): (entry: TreeEntry) => boolean {
  return ({ owner, published }) => published || allOwners || !hasOwn || owner === user
}

/** The warnings come once the listing has ended. */
export async function* chosenNames(
  call: Pick<Call, 'warn'>,
  tree: RemoteTree,
  isWanted: (entry: TreeEntry) => boolean,
  allOwners = false,
  onLeftOut: (entry: TreeEntry) => void = () => {},
): AsyncGenerator<Named[]> {
  const remarks = new Map<string, { code: Code; first: string; last: string; count: number }>()
  const remark = (code: Code, sentence: string, name: string): void => {
    const known = remarks.get(sentence) ?? { code, first: name, last: '', count: 0 }
    remarks.set(sentence, { ...known, last: name, count: known.count + Number(name !== known.last) })
  }
  const { user, entries } = tree
  const isTaken = isTakenFrom(tree, allOwners)
  const othersNames = `Left out other users' files: NAMES. ${term('allOwners')} takes them too.`
  let leftOut: string | undefined
  let taken: string | undefined
  const isChosen = (entry: TreeEntry): boolean => {
    if (leftOut !== undefined && leftOut !== entry.name && leftOut !== taken)
      remark('ignored', othersNames, leftOut)
    if (leftOut !== entry.name) leftOut = undefined
    if (!isWanted(entry)) return false
    if (isTaken(entry)) taken = entry.name
    else leftOut = entry.name
    if (!isTaken(entry)) onLeftOut(entry)
    return isTaken(entry)
  }
  const stands = ({ name, entry, supersededBy }: Named): boolean => {
    if (supersededBy) remark('ignored', 'Left out NAMES: a newer file or folder has taken that place.', name)
    else if (!isOwn(entry, user) && !entry.published && !tree.isSubmission)
      remark('limited', `Taking files from ${senderOf(entry, user)}: NAMES.`, name)
    return !supersededBy
  }
  for await (const page of withGuestsApart(namesIn(only(entries, isChosen), user))) yield page.filter(stands)
  for (const warning of tree.warnings) call.warn('limited', warning)
  if (leftOut !== undefined && leftOut !== taken) remark('ignored', othersNames, leftOut)
  for (const [sentence, { code, first, count }] of [...remarks].sort()) {
    const at = sentence.lastIndexOf('NAMES')
    const names = quoted(first) + (count > 1 ? ` and ${count - 1} more` : '')
    call.warn(code, sentence.slice(0, at) + names + sentence.slice(at + 'NAMES'.length))
  }
}
