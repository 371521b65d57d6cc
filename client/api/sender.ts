import { quoted } from '../../protocol/text.js'
import type { TreeEntry } from '../../protocol/tree.js'

/** Who a file that is not the caller's own is from. */
export function senderOf(
  { owner, invitation }: Pick<TreeEntry, 'owner' | 'invitation'>,
  user: string | null,
): string {
  if (owner === user && invitation) return 'the holder of an invitation'
  return owner === null ? 'a caller without a name' : `the user ${quoted(owner)}`
}
