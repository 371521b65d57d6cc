/** Trading a token, or a link's password, for a cookie. */
import type { VNode } from 'preact'
import { useLayoutEffect, useRef } from 'preact/hooks'
import { hasStatus } from '../client/errors.js'
import { PageCall, ROOT } from './api.js'
import { type Fields, Form } from './ui/form.js'
import { Notice } from './ui/parts.js'

export function SignInForm(): VNode {
  const authorize = (token: string): string => {
    if (!/^[ -~]+$/.test(token)) throw new Error('That is not a token. Copy it again, whole.')
    return `Bearer ${token}`
  }
  return (
    <Notice title="Sign in">
      <SecretForm
        label="Access token"
        verb="Sign in"
        refusal="The token is not valid. It may be mistyped, or have been revoked."
        authorize={authorize}
      />
      <p class="faint">
        The server's operator makes tokens with <code>{'longhaul token create <user>'}</code>.
      </p>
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
