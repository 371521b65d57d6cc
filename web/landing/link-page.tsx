/** What someone without an account sees at a link. It keeps looking whether the link still works, since a tab may stay open for days. */
import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import type { SessionRecord } from '../../protocol/record.js'
import { ask, ROOT } from '../api.js'
import { hasCode } from '../call.js'
import { Observable } from '../ui/observable.js'
import { Notice } from '../ui/parts.js'
import { InvitationPage } from './invitation.js'
import type { Link } from './link.js'
import { SharePage } from './share.js'

const LOOK = 30_000

/** `first` is undefined for a link that has ended. */
export function LinkPage({ first }: { first: Link | undefined }): VNode {
  const [link, setLink] = useState(first)
  const [changes] = useState(() => new Observable())
  useEffect(() => {
    const look = (): void =>
      void ask<SessionRecord>('api/session').then(
        (session) => setLink(session.link ?? undefined),
        (error: unknown) => hasCode(error, 'link_expired') && setLink(undefined),
      )
    // If this clock is ahead of the server's, the link still works when it should have ended.
    const left = link ? Date.parse(link.expiresAt) - Date.now() : LOOK
    const timers = [
      setInterval(() => document.hidden || look(), LOOK),
      setTimeout(look, left > 0 ? Math.min(LOOK, left + 100) : LOOK),
    ]
    const stopListening = changes.listen(look)
    addEventListener('focus', look)
    return () => {
      timers.forEach(clearTimeout)
      stopListening()
      removeEventListener('focus', look)
    }
  }, [link])
  const isInvitation = /\/i\/[^/]+\/$/.test(ROOT.pathname)
  return (
    <>
      {!link && (
        <Notice title="This is not available">
          <p role="alert">This link has expired or was revoked. Ask its sender for a new one.</p>
        </Notice>
      )}
      {isInvitation ? (
        <InvitationPage link={link} onRest={() => changes.changed()} />
      ) : (
        link && <SharePage link={link} />
      )}
    </>
  )
}
