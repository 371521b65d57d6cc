/** What an admin sees of everybody. */
import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { SessionRecord } from '../../protocol/record.js'
import type { PersonRecord, WaitingSignIn } from '../../protocol/team.js'
import { formatSize, printable } from '../../protocol/text.js'
import { ask } from '../api.js'
import { countOf, facts, formatAge, formatAmount } from '../format.js'
import { useAction, useLoaded } from '../ui/hooks.js'
import { LISTS } from '../ui/observable.js'
import { Button, confirmAction, openDialog, Problem } from '../ui/parts.js'
import { changePerson, offerChange, offerEntry, offerNewPerson } from './person-forms.js'
import { openTokens } from './tokens.js'

const STEP = 50

function useWaiting(): WaitingSignIn[] {
  return (
    useLoaded(() => ask<{ signIns: WaitingSignIn[] }>('api/access/sign-ins'), '', LISTS.team).value
      ?.signIns ?? []
  )
}

export function PeopleButton({ session }: { session: SessionRecord }): VNode {
  const { length } = useWaiting()
  const open = (): void =>
    openDialog('People', (close) => <People session={session} close={close} />, 'card roomy')
  return <Button onClick={open}>{length > 0 ? `People (${length} waiting)` : 'People'}</Button>
}

function People({ session, close }: { session: SessionRecord; close(): void }): VNode {
  const { value, problem } = useLoaded(
    () => ask<{ people: PersonRecord[] }>('api/access/people'),
    '',
    LISTS.team,
  )
  const waiting = useWaiting()
  const [search, setSearch] = useState('')
  const [count, setCount] = useState(STEP)
  const people = value?.people ?? []
  const found = people.filter(({ user, name, email }) =>
    `${user} ${name ?? ''} ${email ?? ''}`.toLowerCase().includes(search.trim().toLowerCase()),
  )
  return (
    <>
      <div class="spread">
        <input
          type="search"
          aria-label="Find a person"
          placeholder="Find a person"
          onInput={({ currentTarget }) => setSearch(currentTarget.value)}
        />
        <div class="actions">
          <Button class="primary" onClick={offerNewPerson}>
            Add a person
          </Button>
          <Button onClick={close}>Close</Button>
        </div>
      </div>
      {waiting.length > 0 && <h3>Waiting to be let in</h3>}
      <ul>
        {waiting.map((signIn) => (
          <WaitingRow key={signIn.id} signIn={signIn} people={people} />
        ))}
      </ul>
      {value && <h3>{countOf(found.length, 'user')}</h3>}
      <ul>
        {found.slice(0, count).map((person) => (
          <PersonRow key={person.user} person={person} session={session} />
        ))}
      </ul>
      <Problem text={problem} />
      {found.length > count && <Button onClick={() => setCount(count + STEP)}>Show more people</Button>}
    </>
  )
}

function WaitingRow({ signIn, people }: { signIn: WaitingSignIn; people: PersonRecord[] }): VNode {
  const { id, name, signsInAs, isVerified, isAllowed, looksLike, at } = signIn
  const who = printable(signsInAs)
  const { run: dismiss, problem } = useAction(async () => {
    await ask(`api/access/sign-ins/${id}`, 'DELETE')
    LISTS.team.changed('now')
  })
  return (
    <li class="row">
      <div>
        <div class="name">{who}</div>
        <div class="facts">
          {facts(
            name && printable(name),
            !isVerified && 'no verified address',
            !isAllowed && 'no rule lets them in',
            looksLike && `may be ${printable(looksLike)}`,
            `tried ${formatAge(at)}`,
          )}
        </div>
        <Problem text={problem} />
      </div>
      <div class="actions">
        <Button label={`Let in: ${who}`} onClick={() => offerEntry(signIn, people)}>
          Let in
        </Button>
        <Button label={`Dismiss: ${who}`} onClick={dismiss}>
          Dismiss
        </Button>
      </div>
    </li>
  )
}

function PersonRow({ person, session }: { person: PersonRecord; session: SessionRecord }): VNode {
  const { user, name, email, admin, disabled, used, quota, lastSeenAt, signsInAs } = person
  const who = printable(name ?? user)
  const { run: enable, problem } = useAction(() => changePerson(user, { disabled: false }))
  const disable = (): void =>
    confirmAction(
      `Disable ${who}?`,
      `${user === session.user ? 'That is you. ' : ''}Their sessions, tokens, links and running transfers end at once, and for good. Their files stay, and you can enable them again.`,
      'Disable',
      () => changePerson(user, { disabled: true }),
    )
  return (
    <li class="row">
      <div>
        <div class="name">{user === session.user ? `${who} (you)` : who}</div>
        <div class="facts">
          {facts(
            name && printable(user),
            email !== user && email && printable(email),
            admin && 'admin',
            signsInAs && 'single sign-on',
            lastSeenAt ? `seen ${formatAge(lastSeenAt)}` : 'not seen yet',
          )}
        </div>
        <div class="facts lead">
          {disabled && <strong class="danger">Disabled</strong>}
          {quota !== null && <progress value={(used ?? 0) / quota} aria-label={`Quota used: ${who}`} />}
          {quota === null
            ? `${formatSize(used ?? 0)} used, no quota`
            : `${formatAmount(used ?? 0, quota)} used`}
        </div>
        <Problem text={problem} />
      </div>
      <div class="actions">
        <Button label={`Change: ${who}`} onClick={() => offerChange(person)}>
          Change
        </Button>
        {!disabled && (
          <Button label={`Tokens: ${who}`} onClick={() => openTokens(session, user)}>
            Tokens
          </Button>
        )}
        {disabled ? (
          <Button label={`Enable: ${who}`} onClick={enable}>
            Enable
          </Button>
        ) : (
          <Button label={`Disable: ${who}`} class="danger" onClick={disable}>
            Disable
          </Button>
        )}
      </div>
    </li>
  )
}
