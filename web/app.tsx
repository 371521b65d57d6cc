/** Decides which page this is: signing in, approving a command's login, a link's landing page, or the workspace. */

import { render, type VNode } from 'preact'
import { useState } from 'preact/hooks'
import { hasStatus, UnavailableError } from '../client/errors.js'
import type { SessionRecord } from '../protocol/record.js'
import { ask } from './api.js'
import { explain, hasCode } from './call.js'
import { LinkPage } from './landing/link-page.js'
import { PasswordForm, SignInForm } from './sign-in.js'
import { CommandLogin } from './team/login.js'
import { Button, Notice } from './ui/parts.js'
import { Workspace } from './workspace.js'

function App({ session, error }: { session?: SessionRecord; error?: unknown }): VNode {
  const [isSigningIn, setSigningIn] = useState(false)
  if (hasCode(error, 'password_needed')) return <PasswordForm />
  const query = new URLSearchParams(location.search)
  const isForLogin = query.has('login') && session?.link === null
  // On an open server a stranger has a session too, and is nobody who could approve or has just been refused.
  const wantsUser = (isForLogin || query.has('sign-in')) && session?.user === null && !session.link
  if (isSigningIn || wantsUser || hasStatus(error, 401)) return <SignInForm />
  if (isForLogin) return <CommandLogin session={session} />
  if (session?.link || hasCode(error, 'link_expired')) return <LinkPage first={session?.link ?? undefined} />
  if (session) return <Workspace session={session} onSignIn={() => setSigningIn(true)} />
  const mayPass = error instanceof UnavailableError
  return (
    <Notice title={mayPass ? 'The server is not answering' : 'This is not available'}>
      <p role="alert">{explain(error)}</p>
      {mayPass && (
        <Button class="primary" onClick={() => location.reload()}>
          Try again
        </Button>
      )}
    </Notice>
  )
}

const start = await ask<SessionRecord>('api/session').then(
  (session) => ({ session }),
  (error: unknown) => ({ error }),
)
const main = document.querySelector('main') as HTMLElement
main.replaceChildren()
render(<App {...start} />, main)
