/** Trading a token, a link's password, or a visit to the identity provider for a cookie. */
import type { VNode } from 'preact'
import { useLayoutEffect, useRef } from 'preact/hooks'
import { hasStatus } from '../client/errors.js'
import type { SignInFailure, SignInMethods } from '../protocol/team.js'
import { ask, PageCall, ROOT } from './api.js'
import { type Fields, Form } from './ui/form.js'
import { useLoaded } from './ui/hooks.js'
import { Folded, Notice, Problem } from './ui/parts.js'

const FAILURES: Record<SignInFailure, string> = {
  unavailable:
    "The identity provider cannot be reached. Try again later; if this lasts, the server's log has the reason. Tokens work meanwhile.",
  failed:
    "The sign-in could not be completed. Try again; if it fails again, the server's log has the reason.",
  refused: 'The identity provider did not sign you in.',
  'not-allowed':
    'Your account is not let in here. Ask an admin, who can see your request. Then sign in again.',
  'needs-link':
    'There is a user here with your name or address. Ask an admin to link you to it. Then sign in again.',
  disabled: 'An admin has disabled your user here.',
}

export function SignInForm(): VNode | null {
  const { value: methods, problem } = useLoaded(() => ask<SignInMethods>('api/access/methods'))
  if (!methods && !problem) return null
  const authorize = (token: string): string => {
    if (!/^[ -~]+$/.test(token)) throw new Error('That is not a token. Copy it again, whole.')
    return `Bearer ${token}`
  }
  const query = new URLSearchParams(location.search)
  const failure = query.get('sign-in') as SignInFailure
  const start = (...more: string[]): string =>
    `${methods?.provider}?${[...more, ...(query.has('login') ? ['login'] : [])].join('&')}`
  const byToken = (
    <SecretForm
      label="Access token"
      verb="Sign in"
      refusal="The token is not valid. It may be mistyped, or have expired or been revoked."
      authorize={authorize}
    />
  )
  return (
    <Notice title={query.has('login') ? 'Sign in to log in a command' : 'Sign in'}>
      <Problem text={Object.hasOwn(FAILURES, failure) ? FAILURES[failure] : undefined} />
      {methods?.provider ? (
        <>
          <a class="button primary" href={start()}>
            Sign in with single sign-on
          </a>
          {['not-allowed', 'needs-link', 'disabled'].includes(failure) && (
            <a href={start('anew')}>Use another account</a>
          )}
          <Folded summary="Sign in with a token" class="">
            {byToken}
          </Folded>
        </>
      ) : (
        <>
          {byToken}
          <p class="faint">
            An admin makes tokens under People, and the server's operator with{' '}
            <code>{'longhaul token create <user>'}</code>.
          </p>
        </>
      )}
    </Notice>
  )
}

export function PasswordForm(): VNode {
  const authorize = (password: string): string =>
    `Basic ${btoa(String.fromCharCode(...new TextEncoder().encode(`:${password}`)))}`
  return (
    <Notice title="This link needs a password">
      <p class="faint">Whoever sent you the link has it.</p>
      <SecretForm label="Password" verb="Open" refusal="That is not the password." authorize={authorize} />
    </Notice>
  )
}

interface SecretProps {
  label: string
  verb: string
  refusal: string
  authorize(secret: string): string
}

function SecretForm({ label, verb, refusal, authorize }: SecretProps): VNode {
  const input = useRef<HTMLInputElement>(null)
  useLayoutEffect(() => input.current?.focus(), [])
  const submit = async ({ secret = '' }: Fields): Promise<void> => {
    input.current?.select()
    const call = new PageCall()
    const headers = { authorization: authorize(secret.trim()) }
    await call
      .persist(() => call.send({ method: 'POST', url: new URL('api/session', ROOT), root: ROOT, headers }))
      .catch((error: unknown) => {
        throw hasStatus(error, 401) ? new Error(refusal) : error
      })
    const url = new URL(location.href)
    // An earlier failure at the identity provider is no longer news.
    url.searchParams.delete('sign-in')
    history.replaceState(null, '', url)
    location.reload()
  }
  return (
    <Form verb={verb} submit={submit}>
      <label>
        {label}
        <input ref={input} name="secret" type="password" required autocomplete="current-password" />
      </label>
    </Form>
  )
}
