import type { VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { formatSize } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import { ask } from '../api.js'
import { hasCode } from '../call.js'
import { formatDate } from '../format.js'
import { fieldsOf } from '../ui/form.js'
import { useObserved } from '../ui/hooks.js'
import { Message, setTitle } from '../ui/parts.js'
import { Uploader } from '../upload/uploader.js'
import { DropZone, Uploads } from '../upload/uploads.js'
import { type Link, makerOf } from './link.js'

/** Without a `link` it has ended. An expired invitation takes nothing new, but what this browser has begun may finish. */
export function InvitationPage({ link, onRest }: { link: Link | undefined; onRest(): void }): VNode {
  const form = useRef<HTMLFormElement>(null)
  const [uploader] = useState(
    () =>
      new Uploader({
        owner: '',
        user: undefined,
        sender: () => (form.current ? fieldsOf(form.current) : {}),
        onRest,
      }),
  )
  useObserved(uploader)
  useEffect(() => {
    setTitle('Send files')
    uploader.setRevoked(false)
    // Of the two ways to end, only revoking also closes the routes of uploads that have begun.
    if (!link)
      ask('api/batches/current', 'POST', { ids: [] }).catch((error: unknown) =>
        uploader.setRevoked(hasCode(error, 'link_expired')),
      )
  }, [link === undefined])
  const maker = link && makerOf(link)
  const room = link?.room === undefined ? 'It is' : `It has room for ${formatSize(link.room)}, and is`
  return (
    <>
      {link && (
        <section class="card stack hero">
          <div>
            <h2>{maker ? `${maker} invites you to send files` : 'You are invited to send files'}</h2>
            <p class="faint">{`${room} open until ${formatDate(link.expiresAt)}.`}</p>
          </div>
          <Message text={link.message} hasLinks />
          <form
            ref={form}
            class="sender"
            onSubmit={(event) => event.preventDefault()}
            onInput={() => uploader.describeAgain()}
          >
            <label>
              Your name
              <input name="from" autocomplete="name" maxLength={LIMITS.personName} />
            </label>
            <label>
              A note (optional)
              <textarea name="message" rows={1} maxLength={LIMITS.linkMessage} />
            </label>
          </form>
        </section>
      )}
      {uploader.hasArrived && (
        <section class="card success" aria-label="Done">
          <h2>It has arrived; you may close this tab</h2>
          <p class="faint">Every file is on the server, and identical to yours.</p>
        </section>
      )}
      {link && (
        <DropZone uploader={uploader} hint="If the connection drops, the upload carries on by itself." />
      )}
      <Uploads uploader={uploader} recipient={maker ? `${maker} at ${location.host}` : location.host} />
    </>
  )
}
