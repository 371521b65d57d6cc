import { AGE_SUFFIX, plainName } from '../../../protocol/age.js'
import type { Named } from '../../../protocol/names.js'
import { compareNames, type Paged, type TreeEntry } from '../../../protocol/tree.js'
import type { Transfer } from '../../transfer/transfer.js'
import type { Counterpart, Item } from '../item.js'
import type { LocalEntry } from '../local-tree.js'
import { type Pair, pairUp } from '../pairs.js'
import type { Ledger } from '../state/ledger.js'
import { compareOne, compareSmall, haveOneSize } from './by-digest.js'
import type { Ends, Verdict } from './codec.js'

/**
 * What both directions of an encrypted folder share. Each regular file's stored name has `.age` after it, and a ledger
 * says which stored file a local one is. Links are stored as they are.
 */
export abstract class EncryptedCodec {
  readonly pairUp = marchEncrypted
  protected ends!: Ends
  protected ledger: Ledger | undefined

  storedPath(path: string, kind: LocalEntry['kind']): string {
    return kind === 'file' ? path + AGE_SUFFIX : path
  }

  localPath(path: string, kind: TreeEntry['kind']): string {
    return kind ? path : plainName(path)
  }

  mayBeSame(local: LocalEntry, stored: TreeEntry | undefined): boolean {
    if (local.kind === 'link') return haveOneSize(local, stored)
    return stored ? stored.size > local.size : !this.ends.tree && this.ledger !== undefined
  }

  async compareBatch(items: Item[], transfer: Transfer): Promise<Verdict[]> {
    const links = await compareSmall(items.filter(isLink), this.ends.root as URL, transfer)
    const files = await this.compareFiles(
      items.filter((item) => !isLink(item)),
      transfer,
    )
    return items.map((item) => (isLink(item) ? links : files).shift())
  }

  compare(item: Item, transfer: Transfer): Promise<boolean> {
    return isLink(item) ? compareOne(item, this.ends.root as URL, transfer) : this.compareFile(item, transfer)
  }

  remember(item: Item, counterpart: Counterpart): void {
    this.ledger?.keep(item, counterpart)
  }

  passed(): void {}

  async close(isComplete: boolean): Promise<void> {
    await this.ledger?.close(isComplete)
  }

  protected abstract compareFiles(items: Item[], transfer: Transfer): Promise<Verdict[]>

  protected abstract compareFile(item: Item, transfer: Transfer): Promise<boolean>
}

function isLink({ local }: Item): boolean {
  return local?.kind === 'link'
}

/** The pairs have the plain paths. */
async function* marchEncrypted(
  localRuns: Paged<LocalEntry>,
  remoteRuns: Paged<Named>,
  prefix: string,
): AsyncGenerator<Pair[]> {
  for await (const pairs of pairUp(suffixed(localRuns), remoteRuns, prefix)) {
    for (const pair of pairs) {
      const isFile = pair.local ? pair.local.kind === 'file' : !pair.remote?.entry.kind
      if (isFile) pair.path = plainName(pair.path)
      if (isFile && pair.local) pair.local.path = pair.path
    }
    yield pairs
  }
}

/** The suffix changes the order: `a` comes before `a-b`, but `a.age` after `a-b.age`. So a file waits until its turn. */
async function* suffixed(pages: Paged<LocalEntry>): AsyncGenerator<LocalEntry[]> {
  const waiting: LocalEntry[] = []
  for await (const page of pages) {
    const due: LocalEntry[] = []
    for (const entry of page) {
      while (waiting[0] && compareNames(waiting[0].path, entry.path) <= 0)
        due.push(waiting.shift() as LocalEntry)
      if (entry.kind === 'file') entry.path += AGE_SUFFIX
      waiting.splice(waiting.findLastIndex(({ path }) => compareNames(path, entry.path) <= 0) + 1, 0, entry)
    }
    yield due
  }
  yield waiting
}
