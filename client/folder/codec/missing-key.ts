/** Notices a run without a key between an encrypted folder and its plain files. */

import { lstat } from 'node:fs/promises'
import { join } from 'node:path'
import { isEncrypted, plainName } from '../../../protocol/age.js'
import { isOwn } from '../../../protocol/names.js'
import { quoted } from '../../../protocol/text.js'
import type { TreeEntry } from '../../../protocol/tree.js'
import { LonghaulError } from '../../errors.js'
import { term } from '../../terms.js'
import { localTree } from '../local-tree.js'
import type { Ends } from './codec.js'

/** It goes by the start of the listing. A folder of age files that is the same at both ends is an ordinary one. */
export async function missingKey(
  ends: Ends,
  isInRun: (entry: TreeEntry) => boolean,
): Promise<LonghaulError | undefined> {
  const { folder, prefix, tree, isExcluded } = ends
  const files = (tree?.firstPage ?? []).filter((entry) => !entry.kind && isInRun(entry))
  const pathsOf = (entries: TreeEntry[]): string[] =>
    entries.map(({ name }) => name.slice(prefix.length)).filter((path) => !isExcluded(path))
  const stored = new Set(pathsOf(files))
  const encrypted = [...stored].filter(isEncrypted)
  // What guests or other users have added does not make one's own files plain.
  const own = new Set(pathsOf(files.filter((entry) => isOwn(entry, tree?.user ?? null))))
  const isEncryptedFolder = isMostlyEncrypted([...stored])
  if (!isEncryptedFolder && !isMostlyEncrypted([...own])) return undefined
  const isHere = async (path: string): Promise<boolean> =>
    !isExcluded(path) && ((await lstat(join(folder, path)).catch(() => undefined))?.isFile() ?? false)
  let isPlainHere = isEncryptedFolder && (await hasOnlyPlainFiles(ends))
  for (const path of encrypted) {
    if (isPlainHere) break
    const isBothAtBothEnds = stored.has(plainName(path)) && (await isHere(path))
    isPlainHere = !isBothAtBothEnds && (await isHere(plainName(path)))
  }
  return isPlainHere
    ? new LonghaulError(
        'key_needed',
        `${quoted(prefix || '/')} is encrypted on the server, and ${quoted(folder)} is not. ` +
          `Give the key: ${term('encryptTo')} or ${term('passphrase')} for an upload, and otherwise ${term('identities')} or ${term('passphrase')}.`,
      )
    : undefined
}

/** Plain copies that an earlier run without the key has added do not count. */
function isMostlyEncrypted(paths: string[]): boolean {
  const encrypted = paths.filter(isEncrypted).length
  return encrypted > 0 && 2 * encrypted >= new Set(paths.map(plainName)).size
}

async function hasOnlyPlainFiles({ folder, isExcluded }: Ends): Promise<boolean> {
  let hasFiles = false
  try {
    for await (const page of localTree(folder, isExcluded, false)) {
      const files = page.filter(({ kind }) => kind === 'file')
      if (files.some(({ path }) => isEncrypted(path))) return false
      hasFiles ||= files.length > 0
    }
  } catch {
    // The run itself reports a folder that it cannot read.
  }
  return hasFiles
}
