/** Approving a command's login. The code is typed and never comes in a link, so that nobody approves a stranger's by one click. */
import type { VNode } from 'preact'
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import type { SessionRecord } from '../../protocol/record.js'
import type { LoginRequest } from '../../protocol/team.js'
import { printable } from '../../protocol/text.js'
import { actAs, ask, ROOT } from '../api.js'
import { formatAge, formatDate } from '../format.js'
import { type Fields, Form } from '../ui/form.js'
import { useAction } from '../ui/hooks.js'
import { Button, Notice, Problem } from '../ui/parts.js'
import { RIGHTS } from './tokens.js'

const pathOf = (code: string): string => `api/access/logins/${encodeURIComponent(code)}`

export function CommandLogin({ session }: { session: SessionRecord }): VNode {
  const [request, setRequest] = useState<LoginRequest>()
  const [outcome, setOutcome] = useState<'approved' | 'refused'>()
  const input = useRef<HTMLInputElement>(null)
  useLayoutEffect(() => {
    actAs(session.user)
    input.current?.focus()
  }, [])
  const you = printable(session.name ? `${session.name} (${session.user})` : (session.user ?? ''))
  const { run: answer, problem } = useAction(async (isApproved: boolean) => {
    await ask(pathOf((request as LoginRequest).code), isApproved ? 'POST' : 'DELETE')
    setOutcome(isApproved ? 'approved' : 'refused')
  })
  if (outcome)
    return (
      <Notice title={outcome === 'approved' ? 'The command is logged in' : 'The login is refused'}>
        <p role="status">
          {outcome === 'approved'
            ? 'You can close this tab. Its token is listed under Tokens, where you can revoke it.'
            : 'The command was given nothing.'}
        </p>
        <a href={ROOT.href}>Go to your files</a>
      </Notice>
    )
  if (!request) {
    const look = async ({ code = '' }: Fields): Promise<void> =>
      setRequest(await ask<LoginRequest>(pathOf(code.replace(/[^a-z0-9]/gi, '') || '-')))
    return (
      <Notice title="Log in a command">
        <p class="faint">{`You are signed in as ${you}.`}</p>
        <Form verb="Continue" submit={look}>
          <label>
            The code that "longhaul login" shows
            <input
              ref={input}
              name="code"
              class="code"
              required
              autocomplete="off"
              autocapitalize="characters"
              spellcheck={false}
            />
          </label>
        </Form>
      </Notice>
    )
  }
  const { code, machine, address, isSameAddress, scopes, createdAt, tokenExpiresAt } = request
  return (
    <Notice title="Let this command act as you?">
      <dl>
        <dt>It calls itself</dt>
        <dd>
          <bdi>{printable(machine)}</bdi>
        </dd>
        <dt>It asked from</dt>
        <dd>{`${printable(address)}, ${isSameAddress ? 'the same address as this browser' : "which is not this browser's address"}, ${formatAge(createdAt)}`}</dd>
        <dt>Its code</dt>
        <dd>{code}</dd>
        <dt>It will act as</dt>
        <dd>{you}</dd>
        <dt>Until</dt>
        <dd>{tokenExpiresAt ? formatDate(tokenExpiresAt) : 'You revoke it'}</dd>
        <dt>It may</dt>
        {scopes.map((scope) => (
          <dd key={scope}>{RIGHTS[scope]}</dd>
        ))}
        {scopes.length === 0 && <dd>Nothing: it asks for rights that you do not have</dd>}
      </dl>
      <p class="danger">
        Approve only if you have just run the command yourself. If somebody sent you this code, refuse.
      </p>
      <Problem text={problem} />
      <div class="actions end">
        <Button onClick={() => answer(false)}>Refuse</Button>
        <Button class="primary" onClick={() => answer(true)}>
          Approve
        </Button>
      </div>
    </Notice>
  )
}
