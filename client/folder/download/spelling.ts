/** Many disks take several spellings for one name. What looks left over there may be a wanted file under its old spelling. */
import { rename } from 'node:fs/promises'
import { join } from 'node:path'
import { withHashSuffix } from '../../../platform/local-names.js'
import type { TargetFolder } from '../../download/target-folder.js'
import type { Spool } from '../spool.js'

/** Names that some disk may take for one have the same result. Only the disk can say whether it does. */
export function fold(name: string): string {
  if (!/[^ -~]/.test(name)) return name.toUpperCase()
  return name
    .normalize('NFKD')
    .toLowerCase()
    .toUpperCase()
    .normalize('NFKD')
    .replace(/[\p{M}\p{Default_Ignorable_Code_Point}]/gu, '')
}

/** For each of the `surplus` paths that is one of the `wanted` on this disk, or a folder of one: the wanted spelling. */
export async function findAliases(
  disk: TargetFolder,
  surplus: Spool<{ path: string }>,
  wanted: () => AsyncIterable<string>,
): Promise<Map<string, string>> {
  const aliases = new Map<string, string>()
  if (!(await disk.confusesNames())) return aliases
  const candidates = new Map<string, string[]>()
  for await (const page of surplus.pages())
    for (const { path } of page) candidates.set(fold(path), [...(candidates.get(fold(path)) ?? []), path])
  for await (const whole of wanted()) {
    const folders = [...whole.matchAll(/\//g)].map(({ index }) => whole.slice(0, index + 1))
    for (const path of [...folders, whole])
      for (const old of candidates.get(fold(path)) ?? [])
        if (!aliases.has(old) && (await areOne(disk, old, path))) aliases.set(old, path)
  }
  return aliases
}

async function areOne(disk: TargetFolder, one: string, other: string): Promise<boolean> {
  const theirs = other.split('/')
  for (const [index, name] of one.split('/').entries())
    if (name !== theirs[index] && !(await disk.confuses(name, theirs[index] ?? ''))) return false
  return true
}

/** Gives each its wanted spelling. One that cannot be renamed is still found by it. */
export async function respell(root: string, aliases: Map<string, string>): Promise<void> {
  for (const [old, path] of aliases) {
    const segments = path.split('/').filter(Boolean)
    const name = segments.pop() as string
    if (old.split('/').findLast(Boolean) === name) continue
    // Some systems do nothing when a name is changed to one that they take for the same.
    const place = join(root, ...segments, name)
    const between = join(root, ...segments, withHashSuffix(name))
    if (
      await rename(place, between).then(
        () => true,
        () => false,
      )
    )
      await rename(between, place)
  }
}
