/** The dialogs that make a link, show it, and change it. */
import type { ComponentChildren, VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { askPatiently } from '../../client/api/requests.js'
import type { LinkRecord } from '../../protocol/record.js'
import { formatSize } from '../../protocol/text.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import { ask, ROOT } from '../api.js'
import { hasCode } from '../call.js'
import { countOf, formatDate } from '../format.js'
import { Choice, type Fields, Form, Tick } from '../ui/form.js'
import { LISTS } from '../ui/observable.js'
import { CopyField, openDialog, Problem } from '../ui/parts.js'

const DAY = 86_400
const GiB = 1024 * MiB
const LIFETIMES: [string, number][] = [
  ['1 hour', 3600],
  ...[1, 7, 30, 365].map((days): [string, number] => [countOf(days, 'day'), days * DAY]),
]
const SIZES = [1, 10, 100, 1024, 10_240].map((count): [string, number] => [
  formatSize(count * GiB),
  count * GiB,
])

interface Share {
  path: string
  what: object
  hasFolders: boolean
  isUnfinished: boolean
}

export function offerShare(title: string, share: Share): void {
  openDialog(`Share ${title}`, (close) => <ShareDialog {...share} close={close} />)
}

function ShareDialog({ path, what, hasFolders, isUnfinished, close }: Share & { close(): void }): VNode {
  const [asksWhose, setAsksWhose] = useState(false)
  const bodyOf = ({ allOwners, owner }: Fields): object => ({ ...what, allOwners: allOwners === 'on', owner })
  const about = 'Anyone who has the link can download this, without an account.'
  return (
    <Offer
      about={about}
      path={path}
      bodyOf={bodyOf}
      close={close}
      onFailure={(error) => hasCode(error, 'several_owners') && setAsksWhose(true)}
    >
      {isUnfinished && (
        <p class="danger">Its upload is not finished. A link made now has only what has arrived so far.</p>
      )}
      {hasFolders && <Tick name="allOwners" label="Include what other people have put there" />}
      {asksWhose && (
        <label>
          Whose folder
          <input name="owner" autocomplete="off" />
        </label>
      )}
    </Offer>
  )
}

export function offerInvitation(): void {
  const bodyOf = ({ maxSize, into, separate }: Fields): object => ({
    maxSize: Number(maxSize),
    into,
    separate: separate === 'on',
  })
  openDialog('Invite someone to send files', (close) => (
    <Offer
      about="Anyone who has the link can send you files, and sees none of yours."
      path="api/invites"
      bodyOf={bodyOf}
      close={close}
    >
      <Choice label="Up to" name="maxSize" options={SIZES} preferred={10 * GiB} />
      <label>
        Into the folder (optional)
        <input name="into" />
      </label>
      <Tick name="separate" label="Give each sender a folder of their own" isTicked />
    </Offer>
  ))
}

export function offerExtension({ id, expiresAt, maxSize }: LinkRecord): void {
  const none: [string, number][] = maxSize ? [['Nothing', 0]] : []
  openDialog('Extend the link', (close) => {
    const submit = async ({ time, room = '0' }: Fields): Promise<void> => {
      const left = Math.max(0, Date.parse(expiresAt) - Date.now()) / 1000
      const changes = {
        expiresIn: Number(time) > 0 ? left + Number(time) : undefined,
        maxSize: maxSize ? maxSize + Number(room) : undefined,
      }
      const link = await ask<LinkRecord>(`api/links/${id}`, 'PATCH', changes)
      LISTS.links.changed('now')
      close()
      if (link.warnings) showLink(link)
    }
    return (
      <Form verb="Extend" submit={submit} close={close}>
        <p>
          Its end is now {formatDate(expiresAt)}
          {maxSize ? `, and it takes ${formatSize(maxSize)} in all.` : '.'}
        </p>
        <Choice label="More time" name="time" options={[...none, ...LIFETIMES]} preferred={7 * DAY} />
        {maxSize && <Choice label="More room" name="room" options={[...none, ...SIZES]} preferred={0} />}
      </Form>
    )
  })
}

/** Published files may have to be hashed first. `status` tells of that, and closing the dialog ends the wait. */
export function useLinkMaker(): { make(path: string, body: object): Promise<LinkRecord>; status: string } {
  const [status, setStatus] = useState('')
  const isClosed = useRef(false)
  useEffect(
    () => () => {
      isClosed.current = true
    },
    [],
  )
  const onWaiting = (message: string): void => {
    if (isClosed.current) throw new Error('The dialog was closed.')
    setStatus(message)
  }
  const make = (path: string, body: object): Promise<LinkRecord> =>
    askPatiently(() => ask<LinkRecord>(path, 'POST', body), onWaiting).finally(() => setStatus(''))
  return { make, status }
}

/** Behind a proxy, the address that reached this page is the one known to work. */
export function urlOf(link: LinkRecord): string {
  return ROOT + link.url.split('/').slice(-2).join('/')
}

export function showLink(link: LinkRecord): void {
  openDialog('The link', (close) => <MadeLink link={link} close={close} />)
}

interface OfferProps {
  about: string
  path: string
  /** What is asked for beside the terms that every link has. */
  bodyOf(fields: Fields): object
  onFailure?(error: unknown): void
  close(): void
  children: ComponentChildren
}

function Offer({ about, path, bodyOf, onFailure, close, children }: OfferProps): VNode {
  const { make, status } = useLinkMaker()
  const [link, setLink] = useState<LinkRecord>()
  const submit = async (fields: Fields): Promise<void> => {
    const { expiresIn, message, password } = fields
    try {
      setLink(await make(path, { ...bodyOf(fields), expiresIn: Number(expiresIn), message, password }))
      LISTS.links.changed('now')
    } catch (error) {
      onFailure?.(error)
      throw error
    }
  }
  return (
    <>
      <p>{about}</p>
      {link ? (
        <MadeLink link={link} close={close} />
      ) : (
        <Form verb="Make the link" submit={submit} close={close}>
          <Choice label="Works for" name="expiresIn" options={LIFETIMES} preferred={7 * DAY} />
          {children}
          <label>
            Message (optional)
            <textarea name="message" rows={3} maxLength={LIMITS.linkMessage} />
          </label>
          <label>
            Password (optional)
            <input name="password" autocomplete="off" spellcheck={false} />
          </label>
          <p role="status">{status || null}</p>
        </Form>
      )}
    </>
  )
}

function MadeLink({ link, close }: { link: LinkRecord; close(): void }): VNode {
  return (
    <>
      {link.folder && (
        <p class="faint">{`It has ${countOf(link.folder.files, 'file')}, ${formatSize(link.folder.size)}.`}</p>
      )}
      <Problem text={link.warnings?.join(' ')} />
      <CopyField label={`Link, good until ${formatDate(link.expiresAt)}`} text={urlOf(link)} close={close} />
    </>
  )
}
