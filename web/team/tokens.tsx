/** A person's tokens: their own, or for an admin somebody else's. */
import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { Scope, SessionRecord } from '../../protocol/record.js'
import { covers, type NewToken, type TokenRecord } from '../../protocol/team.js'
import { printable } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import { ask, ROOT } from '../api.js'
import { facts, formatAge, formatDate } from '../format.js'
import { Choice, type Fields, Form, Tick } from '../ui/form.js'
import { useLoaded } from '../ui/hooks.js'
import { LISTS } from '../ui/observable.js'
import { announce, Button, CopyField, confirmAction, openDialog, Problem } from '../ui/parts.js'

const DAY = 86_400
const LIFETIMES: [string, number][] = [
  ['1 day', DAY],
  ['30 days', 30 * DAY],
  ['90 days', 90 * DAY],
  ['1 year', 365 * DAY],
]

export const RIGHTS: Record<Scope, string> = {
  read: 'List, download and share files',
  write: 'Upload and delete files, and invite',
  admin: "Manage people, and use everybody's files",
}

export function openTokens(session: SessionRecord, user: string = session.user as string): void {
  const title = user === session.user ? 'Your tokens' : `Tokens of ${printable(user)}`
  openDialog(title, (close) => <Tokens session={session} user={user} close={close} />, 'card roomy')
}

function Tokens({ session, user, close }: { session: SessionRecord; user: string; close(): void }): VNode {
  const path = `api/access/tokens?${new URLSearchParams({ user })}`
  const { value, problem } = useLoaded(() => ask<{ tokens: TokenRecord[] }>(path), '', LISTS.team)
  return (
    <>
      <p class="faint">
        A token lets a command or a script in. For the command, <code>longhaul login {ROOT.href}</code> makes
        one with nothing to paste.
      </p>
      <ul>
        {value?.tokens.toReversed().map((token) => (
          <TokenRow key={token.id} token={token} mayRevoke={covers(session.scopes, token.scopes)} />
        ))}
      </ul>
      {value?.tokens.length === 0 && <p class="empty">No tokens.</p>}
      <Problem text={problem} />
      <div class="actions end">
        <Button onClick={close}>Close</Button>
        <Button class="primary" onClick={() => offerToken(session, user)}>
          New token
        </Button>
      </div>
    </>
  )
}

function TokenRow({ token, mayRevoke }: { token: TokenRecord; mayRevoke: boolean }): VNode {
  const {
    id,
    user,
    scopes,
    label,
    createdAt,
    expiresAt,
    lastUsedAt,
    lastUsedFrom,
    madeBy,
    isSession,
    isCurrent,
  } = token
  const title = isSession ? 'A signed-in browser' : printable(label ?? `Token ${id}`)
  const revoke = async (): Promise<void> => {
    await ask(`api/access/tokens/${id}?${new URLSearchParams({ user })}`, 'DELETE')
    if (isCurrent) return location.reload()
    announce('The token is revoked.')
    LISTS.team.changed('now')
  }
  const consequence = isCurrent
    ? 'You are using it now, so you will be signed out.'
    : 'Whatever uses it stops at once, running transfers too.'
  return (
    <li class="row">
      <div>
        <div class="name">{isCurrent ? `${title} (in use here)` : title}</div>
        <div class="facts">
          {facts(
            scopes.join(', '),
            lastUsedAt
              ? `last used ${formatAge(lastUsedAt)} from ${printable(lastUsedFrom ?? '')}`
              : 'no use seen',
            expiresAt && `until ${formatDate(expiresAt)}`,
          )}
        </div>
        <div class="facts">
          {facts(id, `made ${formatDate(createdAt)}${madeBy ? ` by ${printable(madeBy)}` : ''}`)}
        </div>
      </div>
      {mayRevoke && (
        <div class="actions">
          <Button
            label={`Revoke: ${title}`}
            class="danger"
            onClick={() =>
              confirmAction(
                'Revoke the token?',
                `${title}. ${consequence} No file or link is lost.`,
                'Revoke',
                revoke,
              )
            }
          >
            Revoke
          </Button>
        </div>
      )}
    </li>
  )
}

function offerToken(session: SessionRecord, user: string): void {
  openDialog('New token', (close) => <TokenForm session={session} user={user} close={close} />)
}

function TokenForm({ session, user, close }: { session: SessionRecord; user: string; close(): void }): VNode {
  const [made, setMade] = useState<NewToken>()
  if (made) return <MadeToken made={made} close={close} />
  const offered = (Object.keys(RIGHTS) as Scope[]).filter((scope) => covers(session.scopes, [scope]))
  const end = session.expiresAt
  const lifetimes = LIFETIMES.filter(([, seconds]) => !end || Date.now() + seconds * 1000 < Date.parse(end))
  const submit = async (fields: Fields): Promise<void> => {
    const scopes = offered.filter((scope) => fields[scope])
    if (scopes.length === 0) throw new Error('Tick at least one thing that it may do.')
    const terms = { user, scopes, label: fields.label, expiresIn: Number(fields.expiresIn) || undefined }
    setMade(await ask<NewToken>('api/access/tokens', 'POST', terms))
    LISTS.team.changed('now')
  }
  return (
    <Form verb="Make the token" submit={submit} close={close}>
      <label>
        What it is for
        <input name="label" maxLength={LIMITS.personName} placeholder="Nightly backup" autocomplete="off" />
      </label>
      {offered.map((scope) => (
        <Tick key={scope} name={scope} label={RIGHTS[scope]} isTicked={scope !== 'admin'} />
      ))}
      <Choice
        label="Works for"
        name="expiresIn"
        options={[
          ...lifetimes,
          [end ? `As long as yours: until ${formatDate(end)}` : 'Until it is revoked', 0],
        ]}
        preferred={0}
      />
    </Form>
  )
}

export function MadeToken({ made, close }: { made: NewToken; close(): void }): VNode {
  return (
    <>
      <p>{`Copy it now: it cannot be shown again. Whoever has it can sign in here as ${printable(made.user)}.`}</p>
      <CopyField label="The token" text={made.token} close={close} />
    </>
  )
}
