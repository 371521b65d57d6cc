import type { VNode } from 'preact'
import type { Profile } from '../protocol/handover.js'
import { LIMITS } from '../protocol/wire.js'
import { ask } from './api.js'
import { type Fields, Form, Tick } from './ui/form.js'
import { useLoaded } from './ui/hooks.js'
import { announce, openDialog, Problem } from './ui/parts.js'

export function openSettings(onSaved: (profile: Profile) => void): void {
  openDialog('Settings', (close) => <Settings close={close} onSaved={onSaved} />)
}

function Settings({ close, onSaved }: { close(): void; onSaved(profile: Profile): void }): VNode {
  const { value: profile, problem } = useLoaded(() => ask<Profile>('api/profile'))
  if (!profile) return <Problem text={problem} />
  const submit = async ({ name = '', email = '', notices }: Fields): Promise<void> => {
    onSaved(await ask<Profile>('api/profile', 'PATCH', { name, email, notices: notices === 'on' }))
    announce('Your settings are saved.')
    close()
  }
  return (
    <Form verb="Save" submit={submit} close={close}>
      <label>
        Your name, as your links show it
        <input
          name="name"
          defaultValue={profile.name ?? ''}
          maxLength={LIMITS.personName}
          autocomplete="name"
        />
      </label>
      <label>
        Your e-mail address
        <input name="email" type="email" defaultValue={profile.email ?? ''} autocomplete="email" />
      </label>
      <Tick
        name="notices"
        isTicked={profile.notices}
        label="E-mail me when files have arrived, and when a share has been downloaded"
      />
      {!profile.sendsMail && (
        <p class="faint">This server sends no e-mail until its operator gives it a mail server.</p>
      )}
    </Form>
  )
}
