import type { Quota } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import type { Exchange } from '../exchange.js'

/** Every cap that an upload counts against. */
export async function quotasFor(
  { settings, gate, caller }: Exchange,
  { owner, invitation }: Upload,
): Promise<Quota[]> {
  const quotas: Quota[] = []
  if (invitation) {
    const bytes = (caller.link ?? (await gate.links.get(invitation)))?.maxSize
    if (bytes) quotas.push({ bytes, invitation })
  }
  if (owner) {
    const given = owner === caller.user ? caller.quota : undefined
    const bytes = given ?? (await gate.tokens.quotaOf(owner)) ?? settings.userQuota
    if (bytes) quotas.push({ bytes, owner })
  }
  if (settings.quota) quotas.push({ bytes: settings.quota })
  return quotas
}
