/** Bounds the e-mail that one link, and all of a user's links together, can cause. */
import type { Registry } from '../../storage/store.js'
import { keyOfUser } from '../access/profiles.js'
import { DAY } from '../options.js'

const COLLECTION = 'notice-allowances'
const FOR_A_LINK = { most: 10, within: DAY / 24 }
const FOR_A_USER = { most: 100, within: DAY }

export interface Notice {
  id: string
  link: string
}

type Sent = Notice & { at: number }

/** Returns the ids of those that may go, each with whether it is the last for now. One that was allowed before still is. */
export async function allow(
  registry: Registry,
  user: string,
  notices: Notice[],
): Promise<Map<string, boolean>> {
  const allowed = new Map<string, boolean>()
  await registry.update<Sent[]>(COLLECTION, keyOfUser(user), (before = []) => {
    const now = Date.now()
    const sent = before.filter(({ at }) => now - at < FOR_A_USER.within)
    const { length } = sent
    allowed.clear()
    for (const { id, link } of notices) {
      const others = sent.filter((one) => one.id !== id)
      const ofLink = others.filter((one) => one.link === link && now - one.at < FOR_A_LINK.within)
      const left = Math.min(FOR_A_LINK.most - ofLink.length, FOR_A_USER.most - others.length)
      if (left <= 0) continue
      allowed.set(id, left === 1)
      if (others.length === sent.length) sent.push({ id, link, at: now })
    }
    return sent.length > length ? sent : undefined
  })
  return allowed
}
