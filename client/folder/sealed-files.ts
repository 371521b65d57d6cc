/** What a folder's transfer does with a key that it does not without. */
import { LIMITS } from '../../protocol/wire.js'
import { askJson } from '../api/requests.js'
import type { Decryptor, Encryptor } from '../encryption/index.js'
import { hasStatus } from '../errors.js'
import type { Call } from '../http/call.js'
import { sha256Of } from '../transfer/transfer.js'
import type { Item } from './job.js'
import type { Counterpart, Ledger } from './state/ledger.js'

/** Where an item's content is in a batch. */
export interface Arrived {
  item: Item
  start: number
  size: number
}

/** Returns the item's content as it is to be stored, and gives the item its SHA-256. Undefined if that is too large for a batch. */
export async function sealForBatch(
  encryptor: Encryptor,
  item: Item,
  plain: Buffer,
): Promise<Buffer | undefined> {
  const sealed = await encryptor.small(plain)
  item.sha256 = sha256Of(sealed)
  return sealed.length <= LIMITS.batchFileSize ? sealed : undefined
}

/** Those that this machine has sent as they are now, and that the server still has. `canList` if the items know their remote files. */
export async function findSent(
  call: Call,
  root: URL,
  ledger: Ledger,
  items: Item[],
  canList: boolean,
): Promise<[Item, Counterpart][]> {
  const known = items.flatMap((item): [Item, Counterpart][] => {
    const counterpart = ledger.find(item)
    return counterpart ? [[item, counterpart]] : []
  })
  if (canList || known.length === 0)
    return known.filter(
      ([{ remote }, { id, sha256 }]) =>
        remote?.entry.id === id &&
        remote.entry.state === 'ready' &&
        remote.entry.sha256 === sha256 &&
        !remote.supersededBy,
    )
  const { current } = await askJson<{ current: string[] }>(call, root, 'api/batches/current', 'POST', {
    ids: known.map(([, { id }]) => id),
  }).catch((error: unknown) => (hasStatus(error, 404) ? { current: [] as string[] } : Promise.reject(error)))
  return known.filter(([, { id }]) => current.includes(id))
}

/** A fetched batch as its plain contents. `onRefused` hears of each that cannot be opened. */
export async function openBatch(
  decryptor: Decryptor,
  arrived: Arrived[],
  bytes: Buffer,
  onRefused: (item: Item, error: unknown) => void,
): Promise<{ arrived: (Arrived & { sha256: string })[]; bytes: Buffer }> {
  const [opened, plain]: [(Arrived & { sha256: string })[], Buffer] = [
    [],
    Buffer.allocUnsafeSlow(bytes.length),
  ]
  for (const { item, start, size } of arrived) {
    const content = await decryptor
      .small(bytes.subarray(start, start + size), item.name)
      .catch((error: unknown) => onRefused(item, error))
    if (content) opened.push({ item, start, size: content.copy(plain, start), sha256: sha256Of(content) })
  }
  return { arrived: opened, bytes: plain }
}
