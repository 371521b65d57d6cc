import { messageOf } from '../protocol/text.js'
import { request } from './api.js'
import { element, fill, notice } from './dom.js'

export function signInForm(): HTMLElement {
  const token = element('input', {
    type: 'password',
    required: true,
    autocomplete: 'current-password',
    autofocus: true,
  })
  const problem = element('p', { class: 'danger', role: 'alert' })
  const form = element(
    'form',
    { class: 'stack' },
    element('label', {}, 'Access token', token),
    element('button', { class: 'primary' }, 'Sign in'),
    problem,
  )
  form.addEventListener('submit', async (event) => {
    event.preventDefault()
    try {
      const secret = token.value.trim()
      if (!/^[ -~]+$/.test(secret)) throw new Error('That is not a token. Copy it again, whole.')
      await request('api/session', { method: 'POST', headers: { authorization: `Bearer ${secret}` } })
      location.reload()
    } catch (error) {
      fill(problem, messageOf(error))
      token.select()
    }
  })
  const hint = element(
    'p',
    { class: 'faint' },
    "The server's operator makes tokens with ",
    element('code', {}, 'longhaul token create <user>'),
    '.',
  )
  return notice('Sign in', form, hint)
}
