import { hasStatus, ServerError, UsageError } from '../../client/errors.js'
import { serverRoot, withoutPassword } from '../../client/http/urls.js'
import { forgetLogin, type KeptLogin, keptLogins, saveLogin } from '../../client/logins.js'
import { quoted } from '../../protocol/text.js'
import { isLoopback } from '../../server/http/loopback.js'
import { obtainToken } from '../ask-token.js'
import { CLIENT_OPTIONS, type Connected, withClient } from '../client-options.js'
import { type CommandSpec, defineCommand, type Invocation } from '../command.js'
import { Terminal } from '../terminal.js'
import * as values from '../values.js'

const { server: _server, token: _token, ...CONNECTION_OPTIONS } = CLIENT_OPTIONS

export const loginCommands: CommandSpec[] = [
  defineCommand({
    name: 'login',
    operands: '<server>',
    about:
      'Get a token through the page, or take one from standard input, and keep it and the server for later commands',
    options: {
      browser: { about: 'Go through the page, whatever standard input is', isPerRun: true },
      scope: {
        about: 'What to ask for through the page: some of read, write and admin',
        value: 'scopes',
        parse: values.scopes,
        standard: 'read,write',
        isPerRun: true,
      },
      ...CONNECTION_OPTIONS,
    },
    examples: [
      'longhaul login https://files.example.com',
      'longhaul login https://files.example.com --scope admin',
      'longhaul login https://files.example.com < token.txt',
    ],
    async run(invocation): Promise<void> {
      const root = serverRoot(invocation.operands[0] ?? '')
      if (root.username || root.password)
        throw new UsageError('Give the address without a password. The token is asked for.')
      const server = withoutPassword(root)
      const obtained = await withLogin(invocation, { server }, (connected) =>
        obtainToken(connected, invocation.options),
      )
      const token = obtained.token.trim()
      await withLogin(invocation, { server, token }, async ({ client, terminal, common }) => {
        const { user, scopes, link } = await client.session(common).catch((error: unknown) => {
          if (!hasStatus(error, 401)) throw error
          const reason = token ? 'does not know that token' : 'needs a token'
          throw new ServerError(
            401,
            error.code,
            `${server} ${reason}, so nothing was kept. Add --browser to get one through the page, or ask its operator for one.`,
          )
        })
        if (link) throw new UsageError('That is a link, which needs no login. Give it with --server.')
        const earlier = (await keptLogins().catch(() => [])).find((login) => login.server === server)
        const isSame = earlier?.token === token
        const isOwn = isSame ? earlier.isOwn : obtained.isOwn
        // Kept first, so that a full disk cannot leave this machine with neither token.
        const path = await saveLogin({ server, token: (user !== null && token) || undefined, isOwn }).catch(
          async (error: unknown) => {
            if (!isSame) await revokeOwn(invocation, { server, token, isOwn }).catch(() => {})
            throw error
          },
        )
        if (earlier && !isSame)
          await revokeOwn(invocation, earlier).catch(async (error: unknown) => {
            await saveLogin(earlier)
            await revokeOwn(invocation, { server, token, isOwn })
            throw error
          })
        if (root.protocol === 'http:' && !isLoopback(root.hostname) && user !== null)
          terminal.say('This address is not https, so the token crosses the network as it is.')
        const who = user === null ? 'which needs no token' : `as ${user} (${scopes.join(', ')})`
        terminal.event({ server, user, scopes }, `Logged in to ${server}, ${who}. It is kept in ${path}.`)
      })
    },
  }),
  defineCommand({
    name: 'logout',
    operands: '[server]',
    about: "Forget a server's login, by default the last, and revoke its token if that came through the page",
    options: CONNECTION_OPTIONS,
    examples: ['longhaul logout'],
    async run(invocation): Promise<void> {
      const [given] = invocation.operands
      const logins = given === undefined ? await keptLogins() : await keptLogins().catch(() => [])
      const server = given === undefined ? logins[0]?.server : serverRoot(given).href
      const login = logins.find((known) => known.server === server)
      const isRevoked = login !== undefined && (await revokeOwn(invocation, login))
      if (!server || !(await forgetLogin(server)))
        throw new UsageError(
          given === undefined
            ? 'There is no login to forget.'
            : `There is no login for ${quoted(server as string)}.`,
        )
      const fate = isRevoked
        ? 'Its token is revoked.'
        : 'Its token works until it is revoked, in the page or with "longhaul token revoke".'
      const [next] = await keptLogins()
      const message = `Forgot ${server}. ${fate}${next ? ` Commands now go to ${next.server}.` : ''}`
      new Terminal(invocation.options).event(
        { server, loggedOut: true, revoked: isRevoked || undefined },
        message,
      )
    },
  }),
]

type Connecting = Invocation<typeof CONNECTION_OPTIONS>

/** An empty token is sent as none, and not as the one that is kept. */
function withLogin<T>(
  invocation: Connecting,
  { server, token = '' }: KeptLogin,
  work: (connected: Connected) => Promise<T>,
): Promise<T> {
  return withClient({ ...invocation, operands: [], options: { ...invocation.options, server, token } }, work)
}

/** A token that somebody pasted may be in use elsewhere, and stays. False if it may still work. */
async function revokeOwn(invocation: Connecting, login: KeptLogin): Promise<boolean> {
  if (!login.isOwn) return false
  return withLogin(invocation, login, async ({ client, common }) => {
    const { tokenId = '' } = await client.session(common)
    await client.team.revokeToken(tokenId, common)
    return true
  }).catch((error: unknown) => {
    if (hasStatus(error, 409) && error.code === 'last_admin')
      throw new ServerError(
        409,
        error.code,
        `The login that is kept is the last admin's, so it stays. ${error.message}`,
      )
    return hasStatus(error, 401) && error.code === 'unauthenticated'
  })
}
