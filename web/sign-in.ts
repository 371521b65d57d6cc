/** Trading a token, or a link's password, for a cookie. */
import { hasStatus } from '../client/errors.js'
import { PageCall, ROOT } from './api.js'
import { element, notice, problemLine, reporting } from './dom.js'

export function signInForm(): HTMLElement {
  const hint = element(
    'p',
    { class: 'faint' },
    "The server's operator makes tokens with ",
    element('code', {}, 'longhaul token create <user>'),
    '.',
  )
  const form = secretForm(
    'Access token',
    'Sign in',
    'The token is not valid. It may be mistyped, or have been revoked.',
    (token) => {
      if (!/^[ -~]+$/.test(token)) throw new Error('That is not a token. Copy it again, whole.')
      return `Bearer ${token}`
    },
  )
  return notice('Sign in', form, hint)
}

export function passwordForm(): HTMLElement {
  const form = secretForm(
    'Password',
    'Open',
    'That is not the password.',
    (password) => `Basic ${btoa(String.fromCharCode(...new TextEncoder().encode(`:${password}`)))}`,
  )
  return notice(
    'This link needs a password',
    form,
    element('p', { class: 'faint' }, 'Whoever sent you the link has it.'),
  )
}

function secretForm(
  label: string,
  verb: string,
  refusal: string,
  authorize: (secret: string) => string,
): HTMLElement {
  const secret = element('input', { type: 'password', required: true, autocomplete: 'current-password' })
  const problem = problemLine()
  const form = element(
    'form',
    { class: 'stack' },
    element('label', {}, label, secret),
    element('button', { class: 'primary' }, verb),
    problem,
  )
  const submit = reporting(problem, async () => {
    secret.select()
    const [call, headers] = [new PageCall(), { authorization: authorize(secret.value.trim()) }]
    await call
      .persist(() => call.send({ method: 'POST', url: new URL('api/session', ROOT), root: ROOT, headers }))
      .catch((error: unknown) => {
        throw hasStatus(error, 401) ? new Error(refusal) : error
      })
    location.reload()
  })
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    void submit()
  })
  return form
}
