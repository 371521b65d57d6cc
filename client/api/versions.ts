/** Which of the files that share a name, or that stand in each other's way, is meant. */
import type { FileRecord } from '../../protocol/record.js'
import { quoted } from '../../protocol/text.js'
import { isWhole } from './requests.js'

export function isOwn(record: FileRecord, user: string | null): boolean {
  return record.owner === user && !record.invitation
}

/** One's own before those sent to one, and those before other users'; then finished first. Lists give the newest first. */
export function isPreferred(record: FileRecord, over: FileRecord | undefined, user: string | null): boolean {
  const rankOf = (file: FileRecord): number =>
    (isOwn(file, user) ? 0 : file.owner === user ? 2 : 4) + (isWhole(file) ? 0 : 1)
  return !record.partial && (!over || rankOf(record) < rankOf(over))
}

export function senderOf({ owner, invitation }: FileRecord, user: string | null): string {
  if (owner === user && invitation) return 'the holder of an invitation'
  return owner === null ? 'a caller without a name' : `the user ${quoted(owner)}`
}

/** Where a name was once a file and once a folder, removes the side that is older or not one's own. */
export function dropSuperseded(files: Map<string, FileRecord>, user: string | null): FileRecord[] {
  const keyOf = (file: FileRecord): string =>
    `${Number(isOwn(file, user))}${Number(isWhole(file))}${file.createdAt}`
  const dropped = new Set<FileRecord>()
  for (const file of files.values()) {
    for (let end = file.name.indexOf('/'); end >= 0; end = file.name.indexOf('/', end + 1)) {
      const above = files.get(file.name.slice(0, end))
      if (above) dropped.add(keyOf(above) > keyOf(file) ? file : above)
    }
  }
  for (const { name } of dropped) files.delete(name)
  return [...dropped]
}
