/** Adding a person, changing one, and letting one in who has come through the identity provider. */
import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { NewToken, PersonChanges, PersonRecord, WaitingSignIn } from '../../protocol/team.js'
import { printable } from '../../protocol/text.js'
import { LIMITS, MiB } from '../../protocol/wire.js'
import { ask } from '../api.js'
import { type Fields, Form, Tick } from '../ui/form.js'
import { LISTS } from '../ui/observable.js'
import { announce, openDialog } from '../ui/parts.js'
import { MadeToken } from './tokens.js'

const GiB = 1024 * MiB
const PEOPLE = 'api/access/people'

export async function changePerson(user: string, changes: PersonChanges): Promise<void> {
  await ask(`${PEOPLE}/${encodeURIComponent(user)}`, 'PATCH', changes)
  announce('The change is saved.')
  for (const list of [LISTS.team, LISTS.links, LISTS.usage]) list.changed('now')
}

export function offerNewPerson(): void {
  openDialog('Add a person', (close) => <NewPerson close={close} />)
}

export function offerChange(person: PersonRecord): void {
  openDialog(`Change ${printable(person.name ?? person.user)}`, (close) => (
    <Change person={person} close={close} />
  ))
}

export function offerEntry(signIn: WaitingSignIn, people: PersonRecord[]): void {
  openDialog(`Let in ${printable(signIn.signsInAs)}`, (close) => (
    <Entry signIn={signIn} people={people} close={close} />
  ))
}

function NewPerson({ close }: { close(): void }): VNode {
  const [made, setMade] = useState<NewToken>()
  if (made) return <MadeToken made={made} close={close} />
  const submit = async (fields: Fields): Promise<void> => {
    const { user, admin } = await ask<PersonRecord>(PEOPLE, 'POST', {
      user: fields.user,
      ...changesIn(fields),
    })
    LISTS.team.changed('now')
    if (!fields.token) return close()
    const scopes = ['read', 'write', ...(admin ? ['admin'] : [])]
    setMade(await ask<NewToken>('api/access/tokens', 'POST', { user, scopes, label: 'First token' }))
  }
  return (
    <Form verb="Add" submit={submit} close={close}>
      <LoginField />
      <PersonFields />
      <Tick name="token" label="Make a token for them to sign in with" isTicked />
    </Form>
  )
}

function Change({ person, close }: { person: PersonRecord; close(): void }): VNode {
  const submit = async (fields: Fields): Promise<void> => {
    const { quota, admin, ...profile } = changesIn(fields)
    // What was not touched is not sent: a quota is shown rounded, and a role may follow from a rule.
    await changePerson(person.user, {
      ...profile,
      quota: (fields.quota ?? '') === quotaShown(person) ? undefined : quota,
      admin: admin === person.admin ? undefined : admin,
      signIn: fields.unlink ? null : undefined,
    })
    close()
  }
  return (
    <Form verb="Save" submit={submit} close={close}>
      <PersonFields person={person} />
      {!person.admin && !person.signsInAs && (
        <p class="faint">
          A new admin's tokens keep the rights that they have. Make them a new one under Tokens.
        </p>
      )}
      {person.signsInAs && (
        <Tick name="unlink" label={`Unlink them from the sign-in ${printable(person.signsInAs)}`} />
      )}
    </Form>
  )
}

function Entry({
  signIn,
  people,
  close,
}: {
  signIn: WaitingSignIn
  people: PersonRecord[]
  close(): void
}): VNode {
  const NEW = '/'
  const [chosen, setChosen] = useState(signIn.looksLike ? '' : NEW)
  const submit = async ({ user }: Fields): Promise<void> => {
    if (chosen === NEW) await ask(PEOPLE, 'POST', { user, signIn: signIn.id })
    else await changePerson(chosen, { signIn: signIn.id })
    announce('They can sign in now.')
    LISTS.team.changed('now')
    close()
  }
  const known = people.find(({ user }) => user === chosen)
  return (
    <Form verb="Let in" submit={submit} close={close}>
      {signIn.looksLike && (
        <p>{`Their name or address matches ${printable(signIn.looksLike)}. That proves nothing, so ask if you are not sure.`}</p>
      )}
      <label>
        As
        <select required value={chosen} onChange={({ currentTarget }) => setChosen(currentTarget.value)}>
          <option value="">Choose…</option>
          <option value={NEW}>A new user</option>
          {people.map(({ user, name }) => (
            <option key={user} value={user}>
              {printable(name ? `${user} (${name})` : user)}
            </option>
          ))}
        </select>
      </label>
      {chosen === NEW && <LoginField suggested={signIn.suggestedUser} />}
      {known && (
        <p class="danger">
          {`They get all of this user's files and links${known.admin ? ', and are an admin' : ''}.`}
          {known.signsInAs && ` This replaces the sign-in ${printable(known.signsInAs)}.`}
        </p>
      )}
      <p class="faint">Afterwards, tell them to sign in again.</p>
    </Form>
  )
}

function LoginField({ suggested = '' }: { suggested?: string }): VNode {
  return (
    <label>
      User name, which cannot be changed later
      <input
        name="user"
        defaultValue={suggested}
        required
        autocomplete="off"
        autocapitalize="none"
        spellcheck={false}
      />
    </label>
  )
}

function PersonFields({ person }: { person?: PersonRecord }): VNode {
  return (
    <>
      <label>
        Full name
        <input
          name="name"
          defaultValue={person?.name ?? ''}
          maxLength={LIMITS.personName}
          autocomplete="off"
        />
      </label>
      <label>
        E-mail address
        <input name="email" type="email" defaultValue={person?.email ?? ''} autocomplete="off" />
      </label>
      <label>
        Quota in GiB; blank for the server's usual
        <input
          name="quota"
          type="number"
          min="0.000001"
          step="any"
          defaultValue={person ? quotaShown(person) : ''}
        />
      </label>
      <Tick name="admin" label="Admin: manages people, and sees everybody's files" isTicked={person?.admin} />
      {person?.adminByRule && (
        <p class="faint">
          A rule of the server's made them an admin. While it holds for them, each sign-in does so again.
        </p>
      )}
    </>
  )
}

function quotaShown({ quota, hasOwnQuota }: PersonRecord): string {
  return hasOwnQuota && quota ? String(Math.max(0.000001, Number((quota / GiB).toFixed(6)))) : ''
}

function changesIn({ name = '', email = '', quota = '0', admin }: Fields): PersonChanges {
  return { name, email, quota: Math.ceil(Number(quota) * GiB), admin: admin === 'on' }
}
