import { CLIENT_OPTIONS, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'
import { table } from '../terminal.js'
import * as values from '../values.js'

export const PROFILE_OPTIONS = {
  name: {
    about: "The name that links' pages show in place of the login",
    value: 'name',
    parse: String,
    isPerRun: true,
  },
  email: {
    about: 'The address that notices go to',
    value: 'address',
    parse: values.emailOrNone,
    isPerRun: true,
  },
} as const

export const profileCommand = defineCommand({
  name: 'profile',
  about: 'Show or change your name, your address and whether you get notices',
  options: {
    ...PROFILE_OPTIONS,
    notices: {
      about: 'Whether you are e-mailed about your links: on or off',
      value: 'on|off',
      parse: values.yesOrNo,
      isPerRun: true,
    },
    ...CLIENT_OPTIONS,
  },
  examples: [
    "longhaul profile --name 'Post-production' --email post@example.com",
    'longhaul profile --notices off',
  ],
  run: (invocation) =>
    withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
      const { name, email, notices } = invocation.options
      const profile = await client.profile({ ...common, name, email, notices })
      const obstacle = profile.sendsMail
        ? !profile.email && 'you have no address'
        : 'this server sends no e-mail'
      const state = profile.notices ? `on${obstacle ? `, but ${obstacle}` : ''}` : 'off'
      terminal.result(
        profile,
        ...table([
          ['name', profile.name ?? '-'],
          ['email', profile.email ?? '-'],
          ['notices', state],
        ]),
      )
    }),
})
