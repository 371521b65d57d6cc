/** Decides which page this is: signing in, a link's landing page, or the workspace. */
import { hasStatus, UnavailableError } from '../client/errors.js'
import type { SessionRecord } from '../protocol/record.js'
import { ask, explain, hasCode } from './api.js'
import { button, element, fill, notice } from './dom.js'
import { invitationPage, leftoverJobs, sharePage } from './landing.js'
import { passwordForm, signInForm } from './sign-in.js'
import { workspace } from './workspace.js'

const main = document.querySelector('main') as HTMLElement
const account = document.querySelector('#account') as HTMLElement

function showForm(form: HTMLElement): void {
  fill(account)
  fill(main, form)
  main.querySelector('input')?.focus()
}

function showFailure(error: unknown): void {
  const mayPass = error instanceof UnavailableError
  fill(
    main,
    notice(
      mayPass ? 'The server is not answering' : 'This is not available',
      element('p', { role: 'alert' }, explain(error)),
      mayPass && button('Try again', () => location.reload(), { class: 'primary' }),
    ),
    hasCode(error, 'link_expired') && leftoverJobs(),
  )
}

try {
  const session = await ask<SessionRecord>('api/session')
  const { link } = session
  if (link) fill(main, ...(link.kind === 'share' ? await sharePage(link) : invitationPage(link)))
  else fill(main, ...workspace(session, account, () => showForm(signInForm())))
} catch (error) {
  if (hasStatus(error, 401)) showForm(hasCode(error, 'password_needed') ? passwordForm() : signInForm())
  else showFailure(error)
}
