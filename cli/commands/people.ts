/** The `token` commands that are about people, and not about single tokens. */
import { UsageError } from '../../client/errors.js'
import type { PersonChanges, PersonRecord, WaitingSignIn } from '../../protocol/team.js'
import { formatSize } from '../../protocol/text.js'
import { type CommandSpec, defineCommand } from '../command.js'
import type { OptionTable, OptionValues } from '../options.js'
import { TEAM_OPTIONS, withTeam } from '../team-options.js'
import { type Terminal, table } from '../terminal.js'
import * as values from '../values.js'
import { PROFILE_OPTIONS } from './profile.js'
import { QUOTA, userIn } from './token.js'

const PERSON_OPTIONS = {
  quota: QUOTA,
  ...PROFILE_OPTIONS,
  admin: {
    about: 'Whether they are an admin: on or off',
    value: 'on|off',
    parse: values.yesOrNo,
    isPerRun: true,
  },
  signIn: {
    about: 'Link them to this waiting sign-in, as "token people" names it; none unlinks them',
    value: 'id',
    parse: values.filled,
    isPerRun: true,
  },
  ...TEAM_OPTIONS,
} as const satisfies OptionTable

export const peopleCommands: CommandSpec[] = [
  defineCommand({
    name: 'token people',
    about:
      'List the users, and the sign-ins that wait for an admin. With --server it shows what each has stored',
    options: TEAM_OPTIONS,
    examples: ['longhaul token people --server https://files.example.com'],
    run: (invocation) =>
      withTeam(invocation, async (team, terminal): Promise<void> => {
        const [people, signIns] = await Promise.all([team.people(), team.signIns()])
        print(terminal, people)
        if (people.length === 0) terminal.say('No users.')
        if (signIns.length === 0) return
        terminal.heading('')
        terminal.heading(
          'Waiting. Let one in with --sign-in ID, on "token add" as a new user or on "token change":',
        )
        const lines = table(signIns.map((one) => [one.id, one.signsInAs, one.name ?? '-', whyWaiting(one)]))
        for (const [index, signIn] of signIns.entries())
          terminal.result({ waiting: signIn }, lines[index] ?? '')
      }),
  }),
  defineCommand({
    name: 'token add',
    operands: '<user>',
    about: 'Add a user without a token, such as one who signs in through the identity provider',
    options: PERSON_OPTIONS,
    examples: [
      'longhaul token add dana --sign-in 3f2a9c0d5e7b --quota 50G --server https://files.example.com',
    ],
    run: (invocation) =>
      withTeam(invocation, async (team, terminal) =>
        print(terminal, [await team.addPerson(userIn(invocation.operands), changesIn(invocation.options))]),
      ),
  }),
  defineCommand({
    name: 'token change',
    operands: '<user>',
    about: "Change a user's quota, name, address or role, or link them to a sign-in",
    options: PERSON_OPTIONS,
    examples: [
      'longhaul token change alice --quota 2T --server https://files.example.com',
      'longhaul token change alice --sign-in 3f2a9c0d5e7b',
    ],
    async run(invocation): Promise<void> {
      const changes = changesIn(invocation.options)
      if (Object.values(changes).every((value) => value === undefined))
        throw new UsageError('Say what to change: --quota, --name, --email, --admin or --sign-in.')
      await withTeam(invocation, async (team, terminal) => {
        const person = await team.changePerson(userIn(invocation.operands), changes)
        print(terminal, [person])
        if (changes.admin === false && person.signsInAs)
          terminal.say(
            'If a rule of --oidc-admin holds for them, their next sign-in makes them an admin again.',
          )
        if (changes.admin && !person.signsInAs)
          terminal.say('Their tokens keep the scopes that they have. Make them one with --scope admin.')
      })
    },
  }),
  ...[true, false].map((disabled) =>
    defineCommand({
      name: disabled ? 'token disable' : 'token enable',
      operands: '<user>',
      about: disabled
        ? 'Keep a user out, and end their tokens, sessions, links and running transfers. Their files stay'
        : 'Let a disabled user in again. Their old tokens and links do not come back',
      options: TEAM_OPTIONS,
      examples: [
        `longhaul token ${disabled ? 'disable' : 'enable'} alice --server https://files.example.com`,
      ],
      run: (invocation) =>
        withTeam(invocation, async (team, terminal) =>
          print(terminal, [await team.changePerson(userIn(invocation.operands), { disabled })]),
        ),
    }),
  ),
]

function changesIn({
  quota,
  name,
  email,
  admin,
  signIn,
}: OptionValues<typeof PERSON_OPTIONS>): PersonChanges {
  return { quota, name, email, admin, signIn: signIn === 'none' ? null : signIn }
}

function print(terminal: Terminal, people: PersonRecord[]): void {
  const lines = table(people.map(cellsOf))
  for (const [index, person] of people.entries()) terminal.oneOfMany(person, lines[index]?.trimEnd() ?? '')
  terminal.clear()
}

function cellsOf({
  user,
  name,
  admin,
  disabled,
  used,
  quota,
  tokens,
  lastSeenAt,
  signsInAs,
}: PersonRecord): string[] {
  const limit = quota === null ? 'no quota' : `quota ${formatSize(quota)}`
  return [
    user,
    disabled ? 'disabled' : admin ? 'admin' : 'member',
    used === null ? limit : `${formatSize(used)} used, ${limit}`,
    `${tokens} token(s)`,
    lastSeenAt ? `seen ${lastSeenAt}` : 'not seen',
    [name, signsInAs && `signs in as ${signsInAs}`].filter(Boolean).join(', '),
  ]
}

function whyWaiting({ isAllowed, isVerified, looksLike }: WaitingSignIn): string {
  return [
    !isAllowed && 'no rule lets them in',
    looksLike && `may be ${looksLike}`,
    !isVerified && 'no verified address',
  ]
    .filter(Boolean)
    .join('; ')
}
