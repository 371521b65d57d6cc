import type { SessionRecord } from '../../protocol/record.js'
import { printable } from '../../protocol/text.js'

export type Link = NonNullable<SessionRecord['link']>

/** Who made it, by their name if they have given one. */
export function makerOf({ ownerName, owner }: Link): string | undefined {
  return printable(ownerName ?? owner ?? '') || undefined
}
