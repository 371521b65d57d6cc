import { UsageError } from '../../client/errors.js'
import type { TokenRecord } from '../../protocol/team.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { isUserName } from '../../server/access/users.js'
import { type CommandSpec, defineCommand } from '../command.js'
import { TEAM_OPTIONS, withTeam } from '../team-options.js'
import { table } from '../terminal.js'
import * as values from '../values.js'
import { PROFILE_OPTIONS } from './profile.js'

export const QUOTA = {
  about: "The user's own quota; 0 goes back to --user-quota",
  value: 'size',
  parse: values.size,
  isPerRun: true,
} as const

export function userIn([given = '']: string[]): string {
  const user = given.normalize()
  if (isUserName(user)) return user
  throw new UsageError(`A user's name is letters, digits and . _ @ + -, not ${quoted(user)}.`)
}

export const tokenCommands: CommandSpec[] = [
  defineCommand({
    name: 'token create',
    operands: '<user>',
    about:
      'Print a new token for a user, who is added if need be. It works at once, and cannot be shown again',
    options: {
      scope: {
        about: 'Some of read, write and admin',
        value: 'scopes',
        parse: values.scopes,
        standard: 'read,write',
        isPerRun: true,
      },
      label: {
        about: 'What it is for, to know it by in lists',
        value: 'text',
        parse: values.filled,
        isPerRun: true,
      },
      expires: {
        about: 'When it ends: after a duration such as 90d, or on a date',
        value: 'when',
        parse: values.durationOrDate,
        standard: 'never, or with the token that makes it',
        isPerRun: true,
      },
      quota: QUOTA,
      ...PROFILE_OPTIONS,
      ...TEAM_OPTIONS,
    },
    examples: [
      'longhaul token create alice --quota 500G --email alice@example.com',
      'longhaul token create backups --scope write --dir /srv/files',
      'longhaul token create alice --label laptop --expires 90d --server https://files.example.com',
    ],
    async run(invocation): Promise<void> {
      const user = userIn(invocation.operands)
      const { scope, label, expires: expiresIn, quota, name, email } = invocation.options
      await withTeam(
        invocation,
        async (team, terminal) => {
          const terms = { user, scopes: scope, label, expiresIn, quota, name, email }
          const { id, scopes, expiresAt, token } = await team.createToken(terms)
          terminal.result({ user, scopes, token, id, expiresAt }, token)
          if (expiresAt) terminal.say(`It works until ${expiresAt}.`)
        },
        './data',
      )
    },
  }),
  defineCommand({
    name: 'token ls',
    about: "List the tokens, with their last use. With --server, only an admin sees other people's",
    options: TEAM_OPTIONS,
    examples: ['longhaul token ls', 'longhaul token ls --server https://files.example.com'],
    run: (invocation) =>
      withTeam(
        invocation,
        async (team, terminal): Promise<void> => {
          const records = await team.tokens({ all: true })
          const lines = table(records.map(cellsOf))
          for (const [index, record] of records.entries())
            terminal.result(record, lines[index]?.trimEnd() ?? '')
          if (records.length === 0) terminal.say('No tokens.')
        },
        './data',
      ),
  }),
  defineCommand({
    name: 'token revoke',
    operands: '<user>',
    about: "End a user's tokens and links at once. Their files stay",
    options: {
      id: {
        about: 'End only this token, as "token ls" names it, and keep the links',
        value: 'id',
        parse: values.filled,
        isPerRun: true,
      },
      ...TEAM_OPTIONS,
    },
    examples: ['longhaul token revoke alice', 'longhaul token revoke alice --id 5d41402a'],
    run: (invocation) =>
      withTeam(
        invocation,
        async (team, terminal): Promise<void> => {
          const user = (invocation.operands[0] ?? '').normalize()
          const { id } = invocation.options
          const { tokens, links } = id
            ? await team.revokeToken(id, { user }).then(() => ({ tokens: 1, links: 0 }))
            : await team.revokeAll(user)
          if (tokens + links === 0)
            throw new Error(`${quoted(user)} has no tokens here. "longhaul token ls" lists them.`)
          terminal.say(`Revoked ${tokens} token(s) and ${links} link(s) of ${user}.`)
          terminal.result({ user, tokens, links })
        },
        './data',
      ),
  }),
]

function cellsOf(token: TokenRecord): string[] {
  const { id, user, scopes, quota, createdAt, lastUsedAt, expiresAt, label, isSession } = token
  return [
    id,
    user,
    scopes.join(),
    quota ? formatSize(quota) : '-',
    createdAt,
    lastUsedAt ? `used ${lastUsedAt}` : 'no use seen',
    [isSession ? 'a browser' : label, expiresAt && `until ${expiresAt}`].filter(Boolean).join(', '),
  ]
}
