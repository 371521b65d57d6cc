import { historyPath } from '../../protocol/history.js'
import { hasStatus } from '../errors.js'
import type { Call } from '../http/call.js'
import { addressOf, mayBeId, noSuchFile } from './lookup.js'
import { askJson, contentUrl, type FileAddress, fetchRecord } from './requests.js'

/** Deletes one version for good, be it current or in history. `reference` is its id or its URL. */
export async function removeFile(call: Call, reference: string): Promise<void> {
  const address = addressOf(reference, call.settings.server)
  const missing = noSuchFile('id', address.id)
  if (!mayBeId(address.id)) throw missing
  const exists = (where: FileAddress): Promise<boolean> =>
    fetchRecord(call, where).then(Boolean, (error: unknown) =>
      hasStatus(error, 404) && error.code === 'not_found' ? false : Promise.reject(error),
    )
  if (!(await exists(address))) {
    const history = new URL(historyPath('all'), address.root)
    if (!(await exists({ ...address, root: history }).catch(() => false))) throw missing
    return askJson(call, history, 'api/deletions', 'POST', { ids: [address.id] })
  }
  await askJson(call, address.root, contentUrl(address), 'DELETE').catch((error: unknown) => {
    // It was there a moment ago, so this is the repeat of a request whose answer was lost.
    if (!hasStatus(error, 404)) throw error
  })
}
