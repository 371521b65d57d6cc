/** Where the `token` commands do their work: on a running server with --server, and otherwise on its storage. */

import { UsageError } from '../client/errors.js'
import type { TeamClient } from '../client/index.js'
import { savedLogins } from '../client/logins.js'
import { onAbort } from '../platform/concurrency.js'
import { quoted } from '../protocol/text.js'
import { settle } from '../server/options.js'
import { CLIENT_OPTIONS, withClient } from './client-options.js'
import type { Invocation } from './command.js'
import type { OptionTable } from './options.js'
import { REGISTRY_OPTIONS, withRegistry } from './storage-options.js'
import { Terminal } from './terminal.js'
import * as values from './values.js'

export const TEAM_OPTIONS = {
  ...REGISTRY_OPTIONS,
  ...CLIENT_OPTIONS,
  server: {
    about: 'Ask this server, with your login or token, in place of --dir',
    value: 'url',
    parse: values.address,
    isSecret: true,
    // A variable that is set for transfers must not turn a command on the storage into one on a server.
    isPerRun: true,
  },
} as const satisfies OptionTable

type Team = Omit<TeamClient, 'login'>

/**
 * With neither a server nor the storage named, it takes `usual`. The commands that were released with `./data` as their
 * default keep it, and say so where there is a login.
 */
export async function withTeam(
  invocation: Invocation<typeof TEAM_OPTIONS>,
  work: (team: Team, terminal: Terminal) => Promise<void>,
  usual: 'the login' | './data' = 'the login',
): Promise<void> {
  const { typed } = invocation
  const isNamed =
    (invocation.options.server ?? invocation.options.dir ?? invocation.options.databaseUrl) !== undefined
  const [login] = isNamed ? [] : await savedLogins().catch(() => [])
  const options =
    login && usual === 'the login' ? { ...invocation.options, server: login.server } : invocation.options
  if (options.server && (typed.has('dir') || typed.has('databaseUrl')))
    throw new UsageError('Give either --server, or the storage with --dir or --database-url.')
  if (!options.server && typed.has('token')) throw new UsageError('--token needs --server here.')
  if (options.server)
    return withClient({ ...invocation, options, operands: [] }, ({ client, terminal }) => {
      onAbort(invocation.signal, () => void client.close())
      return work(client.team, terminal)
    })
  if (login)
    new Terminal(options).warn(
      `This works on ./data. For the server that you are logged in to, add --server ${login.server}`,
    )
  const { Team, SHELL } = await import('../server/team/team.js')
  await withRegistry(options, (registry) => {
    const team = new Team(settle({}), registry)
    const onStorage: Team = {
      tokens: (whose = {}) => team.tokens.list(SHELL, whose),
      createToken: (terms = {}) => team.createToken(SHELL, terms),
      async revokeToken(id, { user } = {}) {
        if ((await team.tokens.revoke(SHELL, user, id)) === 0)
          throw new Error(`${quoted(user ?? '')} has no such token here. "longhaul token ls" lists them.`)
      },
      revokeAll: (user) => team.tokens.revokeAll(SHELL, user),
      people: () => team.people.list(),
      addPerson: (user, changes = {}) => team.people.add(SHELL, user, changes),
      changePerson: (user, changes) => team.people.change(SHELL, user, changes),
      signIns: () => team.identities.list(),
      dismissSignIn: (id) => team.identities.dismiss(id),
    }
    return work(onStorage, new Terminal(options))
  })
}
