/** What a user of the server sees. */
import { hasStatus } from '../client/errors.js'
import type { SessionRecord, UsageRecord } from '../protocol/record.js'
import { formatSize, printable } from '../protocol/text.js'
import { actAs, ask } from './api.js'
import { Browser } from './browse/browser.js'
import * as bulk from './browse/bulk.js'
import { button, element, fill } from './dom.js'
import { formatAmount } from './format.js'
import { LinkList } from './links/list.js'
import { offerInvitation } from './links/offer.js'
import { Live } from './live.js'
import { Refresher } from './refresher.js'
import { Uploader } from './upload/uploader.js'

export function workspace(
  { user, scopes }: SessionRecord,
  account: HTMLElement,
  onSignIn: () => void,
): (HTMLElement | undefined)[] {
  actAs(user)
  const isAdmin = scopes.includes('admin')
  const [mayRead, mayWrite] = [isAdmin || scopes.includes('read'), isAdmin || scopes.includes('write')]
  const links = new LinkList({ mayRead, isAdmin })
  const linksChanged = (): void => void links.refresher.now()
  const note = element('span', { class: 'lead faint' })
  const usage = new Refresher(() => showUsage(note))
  void usage.now()
  let files: Browser | undefined
  const changed = (): void => {
    for (const refresher of [files?.refresher, usage, links.refresher]) refresher?.soon()
  }
  const uploader = mayWrite
    ? new Uploader({
        owner: user ?? '',
        user: mayRead ? user : undefined,
        recipient: location.host,
        hint: 'Any size. If the connection drops, the upload carries on where it stopped.',
        onRest: changed,
      })
    : undefined
  const signIn = (): void => {
    uploader?.pauseAll()
    onSignIn()
  }
  const signOut = async (): Promise<void> => {
    uploader?.pauseAll()
    await ask('api/session', 'DELETE').catch(() => {})
    location.reload()
  }
  fill(
    account,
    user && element('span', { class: 'faint' }, printable(user)),
    mayWrite && button('Invite', () => offerInvitation(linksChanged)),
    user ? button('Sign out', signOut) : !isAdmin && button('Sign in', signIn),
  )
  if (!mayRead) {
    uploader?.zone.append(note)
    return [uploader?.zone, uploader?.jobs, links.element]
  }

  const browser: Browser = new Browser({
    top: { prefix: '', name: 'All files' },
    isGuest: false,
    showsOwner: isAdmin,
    note,
    download: bulk.download,
    share: (chosen) => bulk.share(chosen, linksChanged),
    remove: mayWrite ? (chosen) => bulk.remove(chosen, user, () => browser.reload()) : undefined,
  })
  files = browser
  const live = new Live(isAdmin, {
    onFile: (file) => {
      browser.changed(file)
      usage.soon()
      if (file.invitation && file.state === 'ready') links.refresher.soon()
    },
    onStale: changed,
    onLost: () =>
      browser.element.isConnected && ask('api/session').catch((error) => hasStatus(error, 401) && signIn()),
    isOwn: (id) => uploader?.isSending(id) ?? false,
    isCrowded: () => uploader?.wantsEveryConnection ?? false,
  })
  return [uploader?.zone, uploader?.jobs, browser.element, links.element, live.element]
}

async function showUsage(note: HTMLElement): Promise<void> {
  const usage = await ask<UsageRecord>('api/usage').catch(() => undefined)
  const account = usage?.own?.quota || !usage?.server ? usage?.own : usage.server
  if (!account) return
  const { used, quota, history } = account
  const where = account === usage?.own ? '' : ' on the server'
  fill(
    note,
    quota !== null && element('progress', { value: used / quota, 'aria-label': 'Quota used' }),
    `${quota === null ? formatSize(used) : formatAmount(used, quota)} used${where}`,
    history !== undefined && `, ${formatSize(history)} of it by history`,
  )
}
