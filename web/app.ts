/** Decides which page this is: signing in, a link's landing page, or the workspace. */
import type { SessionRecord } from '../protocol/record.js'
import { messageOf, printable } from '../protocol/text.js'
import { RequestError, request, requestJson } from './api.js'
import { offerInvitation } from './dialogs.js'
import { button, element, fill, notice } from './dom.js'
import { FileList } from './file-list.js'
import { invitationPage, sharePage } from './landing.js'
import { Live } from './live.js'
import { signInForm } from './sign-in.js'
import { Uploader } from './upload/uploader.js'

const main = document.querySelector('main') as HTMLElement
const account = document.querySelector('#account') as HTMLElement

const isSignedOut = (error: unknown): boolean => error instanceof RequestError && error.status === 401

function workspace(session: SessionRecord): (HTMLElement | undefined)[] {
  const { user, scopes } = session
  const isAdmin = scopes.includes('admin')
  const hint = 'Any size. If the connection drops, the upload carries on where it stopped.'
  const uploader = isAdmin || scopes.includes('write') ? new Uploader(user ?? '', hint) : undefined
  const signOut = async (): Promise<void> => {
    uploader?.pauseAll()
    await request('api/session', { method: 'DELETE' }).catch(() => {})
    location.reload()
  }
  fill(
    account,
    user && element('span', { class: 'faint' }, printable(user)),
    uploader && button('Invite', offerInvitation),
    user ? button('Sign out', signOut) : !isAdmin && button('Sign in', () => showSignIn(uploader)),
  )
  if (!isAdmin && !scopes.includes('read')) return uploader?.elements ?? []

  const files = new FileList(session)
  const live = new Live(isAdmin, {
    onFile: (file) => files.changed(file),
    onStale: () => files.refreshSoon(),
    onLost: () =>
      files.element.isConnected &&
      request('api/session').catch((error) => isSignedOut(error) && showSignIn(uploader)),
    isOwn: (id) => uploader?.isSending(id) ?? false,
  })
  return [...(uploader?.elements ?? []), live.element, files.element]
}

function showSignIn(uploader?: Uploader): void {
  uploader?.pauseAll()
  fill(account)
  fill(main, signInForm())
  main.querySelector('input')?.focus()
}

try {
  const session = await requestJson<SessionRecord>('api/session')
  const { link } = session
  fill(
    main,
    ...(link ? (link.kind === 'share' ? await sharePage(link) : invitationPage(link)) : workspace(session)),
  )
} catch (error) {
  const mayPass = error instanceof RequestError && error.mayPass
  const again = mayPass && button('Try again', () => location.reload(), { class: 'primary' })
  if (isSignedOut(error)) showSignIn()
  else
    fill(
      main,
      notice(
        mayPass ? 'The server is not answering' : 'This is not available',
        element('p', { role: 'alert' }, messageOf(error)),
        again,
      ),
    )
}
