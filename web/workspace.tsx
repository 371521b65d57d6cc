/** What a user of the server sees. */

import { render, type VNode } from 'preact'
import { useLayoutEffect, useState } from 'preact/hooks'
import type { SessionRecord, UsageRecord } from '../protocol/record.js'
import { formatSize, printable } from '../protocol/text.js'
import { actAs, ask } from './api.js'
import { Browser, openFolder } from './browse/browser.js'
import * as bulk from './browse/bulk.js'
import { formatAmount } from './format.js'
import { LinkList } from './links/list.js'
import { offerInvitation } from './links/offer.js'
import { Live } from './live.js'
import { openSettings } from './settings.js'
import { PeopleButton } from './team/people.js'
import { openTokens } from './team/tokens.js'
import { useLoaded } from './ui/hooks.js'
import { LISTS, refreshAll } from './ui/observable.js'
import { Button } from './ui/parts.js'
import { Uploader } from './upload/uploader.js'
import { DropZone, Uploads } from './upload/uploads.js'

const TOP = { prefix: '', name: 'All files' }

export function Workspace({ session, onSignIn }: { session: SessionRecord; onSignIn(): void }): VNode {
  const { user, scopes } = session
  const isAdmin = scopes.includes('admin')
  const mayRead = isAdmin || scopes.includes('read')
  const mayWrite = isAdmin || scopes.includes('write')
  const [uploader] = useState(() => {
    actAs(user)
    const options = {
      owner: user ?? '',
      user: mayRead ? user : undefined,
      folder: () => (mayRead ? openFolder(TOP.prefix) : ''),
      onRest: () => refreshAll('soon'),
    }
    return mayWrite ? new Uploader(options) : undefined
  })
  const signIn = (): void => {
    uploader?.pauseAll()
    onSignIn()
  }
  const signOut = async (): Promise<void> => {
    uploader?.pauseAll()
    await ask('api/session', 'DELETE').catch(() => {})
    location.reload()
  }
  useLayoutEffect(() => {
    const header = document.querySelector('#account') as HTMLElement
    render(
      <Account
        session={session}
        mayWrite={mayWrite}
        signIn={isAdmin ? undefined : signIn}
        signOut={signOut}
      />,
      header,
    )
    return () => render(null, header)
  }, [])
  const share = (chosen: bulk.Shareable[]): void =>
    bulk.share(chosen, uploader?.isUnfinishedIn(chosen.map(({ name }) => name)))
  const actions = {
    showsOwner: isAdmin,
    download: bulk.download,
    share,
    remove: mayWrite ? (chosen: bulk.Listed[]) => bulk.remove(chosen, user) : undefined,
  }
  return (
    <>
      {uploader && (
        <DropZone
          uploader={uploader}
          hint="Any size. If the connection drops, the upload carries on where it stopped."
        >
          {!mayRead && <Usage />}
        </DropZone>
      )}
      {uploader && (
        <Uploads uploader={uploader} recipient={location.host} share={mayRead ? share : undefined} />
      )}
      {mayRead && <Browser top={TOP} actions={actions} note={<Usage />} />}
      <LinkList mayRead={mayRead} isAdmin={isAdmin} />
      {mayRead && <Live isAdmin={isAdmin} uploader={uploader} onSignedOut={signIn} />}
    </>
  )
}

interface AccountProps {
  session: SessionRecord
  mayWrite: boolean
  signIn: (() => void) | undefined
  signOut(): unknown
}

function Account({ session, mayWrite, signIn, signOut }: AccountProps): VNode {
  const [name, setName] = useState<string | null | undefined>(session.name)
  const { user } = session
  return (
    <>
      {user && <span class="faint">{printable(name ?? user)}</span>}
      {mayWrite && <Button onClick={offerInvitation}>Invite</Button>}
      {session.tokenId && session.scopes.includes('admin') && <PeopleButton session={session} />}
      {session.tokenId && <Button onClick={() => openTokens(session)}>Tokens</Button>}
      {user && mayWrite && (
        <Button onClick={() => openSettings((profile) => setName(profile.name))}>Settings</Button>
      )}
      {user ? (
        <Button onClick={signOut}>Sign out</Button>
      ) : (
        signIn && <Button onClick={signIn}>Sign in</Button>
      )}
    </>
  )
}

function Usage(): VNode | null {
  const { value: usage } = useLoaded(() => ask<UsageRecord>('api/usage'), '', LISTS.usage)
  const account = usage?.own?.quota || !usage?.server ? usage?.own : usage.server
  if (!account) return null
  const { used, quota, history } = account
  const where = account === usage?.own ? '' : ' on the server'
  return (
    <span class="lead faint">
      {quota !== null && <progress value={used / quota} aria-label="Quota used" />}
      {`${quota === null ? formatSize(used) : formatAmount(used, quota)} used${where}${history === undefined ? '' : `, ${formatSize(history)} of it by history`}`}
    </span>
  )
}
