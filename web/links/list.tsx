import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { LinkRecord } from '../../protocol/record.js'
import { formatSize, printable } from '../../protocol/text.js'
import { ask } from '../api.js'
import { countOf, facts, formatAge, formatAmount, formatDate } from '../format.js'
import { useLoaded } from '../ui/hooks.js'
import { LISTS } from '../ui/observable.js'
import { announce, Button, confirmAction, copyText, Folded, Problem, Section } from '../ui/parts.js'
import { offerExtension, showLink, urlOf } from './offer.js'
import { LinkUse } from './use.js'

const STEP = 20

interface Viewer {
  mayRead: boolean
  isAdmin: boolean
}

/** The caller's share and invitation links, newest first. */
export function LinkList(viewer: Viewer): VNode | null {
  const { value, problem } = useLoaded(
    () => ask<{ links: LinkRecord[] }>('api/links?expired=1'),
    '',
    LISTS.links,
  )
  const [count, setCount] = useState(STEP)
  const links = value?.links.toReversed() ?? []
  if (links.length === 0) return null
  return (
    <Section title="Links">
      <ul>
        {links.slice(0, count).map((link) => (
          <LinkRow key={link.id} link={link} {...viewer} />
        ))}
      </ul>
      <Problem text={problem && `The links could not be loaded. ${problem}`} />
      {links.length > count && <Button onClick={() => setCount(count + STEP)}>Show more links</Button>}
    </Section>
  )
}

function LinkRow({ link, mayRead, isAdmin }: { link: LinkRecord } & Viewer): VNode {
  const [isCopied, setCopied] = useState(false)
  const title = titleOf(link)
  const { kind, folder, expiresAt, hasPassword, owner, message, received, unfinished, downloadStartedAt } =
    link
  const about = facts(
    folder && `${countOf(folder.files, 'file')}, ${formatSize(folder.size)}`,
    usageOf(link),
    unfinished !== undefined && `${unfinished} unfinished`,
    `${Date.parse(expiresAt) > Date.now() ? 'until' : 'expired'} ${formatDate(expiresAt)}`,
    hasPassword && 'with a password',
    isAdmin && owner && printable(owner),
  )
  return (
    <li class="row">
      <div>
        <div class="name">{title}</div>
        <div class="facts">{about}</div>
        {message && <div class="facts clipped">{printable(message.split('\n')[0] as string)}</div>}
      </div>
      <div class="actions">
        <Button
          label={`Copy: ${title}`}
          onClick={async () => ((await copyText(urlOf(link))) ? setCopied(true) : showLink(link))}
        >
          {isCopied ? 'Copied' : 'Copy'}
        </Button>
        <Button label={`Extend: ${title}`} onClick={() => offerExtension(link)}>
          Extend
        </Button>
        <Button label={`Revoke: ${title}`} class="danger" onClick={() => offerRevoking(link)}>
          Revoke
        </Button>
      </div>
      {Boolean(received || unfinished || downloadStartedAt) && (
        <Folded class="wide versions" summary={kind === 'invite' ? 'Who sent what' : 'Downloads'}>
          <LinkUse id={link.id} mayRead={mayRead} />
        </Folded>
      )}
    </li>
  )
}

function titleOf({ kind, into, folder, fileName }: LinkRecord): string {
  if (kind === 'invite') return into ? `Invitation into ${printable(into)}` : 'Invitation'
  return `Share of ${printable(folder?.name ?? fileName ?? 'a deleted file')}`
}

function usageOf({ kind, received = 0, maxSize, downloadedAt, downloadStartedAt }: LinkRecord): string {
  if (kind === 'invite') return `${formatAmount(received, maxSize)} came in`
  if (downloadedAt) return `last downloaded ${formatAge(downloadedAt)}`
  return downloadStartedAt ? 'not downloaded whole yet' : 'not downloaded yet'
}

function offerRevoking(link: LinkRecord): void {
  const record =
    link.kind === 'invite' ? "its senders' names and notes go" : 'the record of its downloads goes'
  const text = `${titleOf(link)}: it stops working at once, for good, and ${record} with it. No file is deleted.`
  confirmAction('Revoke the link?', text, 'Revoke', async () => {
    await ask(`api/links/${link.id}`, 'DELETE')
    announce('The link is revoked.')
    LISTS.links.changed('now')
  })
}
