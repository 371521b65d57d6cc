/** Retiring versions, and what history holds. */
import type { HistoryRecord, Retirement } from '../../protocol/history.js'
import { Problem } from '../../protocol/problems.js'
import { quoted } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import { visibleTo } from '../access/caller.js'
import { horizonOf } from '../history/horizons.js'
import { retire } from '../history/retire.js'
import type { Exchange } from '../http/exchange.js'
import { queryText, readJson } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'
import { summariesUnder } from '../uploads/tree.js'

const LONGEST_ID = 240
/** A hundred years, in seconds. */
const LONGEST_KEEP = 100 * 365 * 24 * 60 * 60

export async function retireFiles(exchange: Exchange, services: Services): Promise<void> {
  const { keep, names } = await readJson(exchange.ctx)
  if (typeof keep !== 'number' || keep < 0)
    throw new Problem('bad_request', 'keep must be a number of seconds, zero or more.')
  if (!Array.isArray(names) || !names.every(isRetirement))
    throw new Problem('bad_request', 'names must be a list of {"versions": [{"id", "sequence"}], "while"}.')
  if (names.reduce((sum, { versions }) => sum + versions.length, 0) > LIMITS.batchFiles)
    throw new Problem('bad_request', `At most ${LIMITS.batchFiles} versions can be retired at once.`)
  const period = Math.ceil(Math.min(keep, LONGEST_KEEP) * 1000)
  const fileIds = names.flatMap(({ versions }) => versions.map(({ id }) => id.slice(0, LONGEST_ID)))
  exchange.action = { action: 'retirement-asked', fileIds }
  sendJson(exchange.ctx, await retire(services, exchange.sender(), names, period))
}

function isRetirement(given: Partial<Retirement> | null): given is Retirement {
  return (
    Array.isArray(given?.versions) &&
    given.versions.every((version) => typeof version?.id === 'string') &&
    ['string', 'undefined'].includes(typeof given.while)
  )
}

export async function showHistory({ ctx, caller }: Exchange, { store }: Services): Promise<void> {
  const prefix = queryText(ctx, 'prefix') ?? ''
  if (caller.when && caller.readsPublished && store.isReadOnly?.(prefix))
    throw new Problem('bad_request', `${quoted(prefix)} is in a published folder, which has no history.`)
  const { owner } = visibleTo(caller)
  const horizon = await horizonOf(store.registry, owner, prefix)
  const record: HistoryRecord = {
    files: 0,
    size: 0,
    completeSince: horizon ? new Date(horizon).toISOString() : null,
  }
  for await (const run of summariesUnder(store, { owner, when: 'retired' }, prefix)) {
    record.files += run.length
    record.size += run.reduce((sum, { size }) => sum + size, 0)
  }
  sendJson(ctx, record)
}
