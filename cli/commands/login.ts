import { once } from 'node:events'
import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { hasStatus, ServerError, UsageError } from '../../client/errors.js'
import { serverRoot, withoutPassword } from '../../client/http/urls.js'
import { forgetLogin, savedLogins, saveLogin } from '../../client/logins.js'
import { quoted } from '../../protocol/text.js'
import { isLoopback } from '../../server/http/addresses.js'
import { CLIENT_OPTIONS, OUTPUT_OPTIONS, withClient } from '../client-options.js'
import { type CommandSpec, defineCommand } from '../command.js'
import { readOptionFile } from '../secret-files.js'
import { Terminal } from '../terminal.js'

const { server: _server, token: _token, ...connectionOptions } = CLIENT_OPTIONS

export const loginCommands: CommandSpec[] = [
  defineCommand({
    name: 'login',
    operands: '<server>',
    about: 'Check a token from the prompt or standard input, and keep it and the server for later commands',
    options: connectionOptions,
    examples: [
      'longhaul login https://files.example.com',
      'longhaul login https://files.example.com < token.txt',
    ],
    async run(invocation): Promise<void> {
      const root = serverRoot(invocation.operands[0] ?? '')
      if (root.username || root.password)
        throw new UsageError('Give the address without a password. The token is asked for.')
      const server = withoutPassword(root)
      const given = process.stdin.isTTY
        ? await askSecretly(`Token for ${server}: `, invocation.signal)
        : await readOptionFile('The token', '-')
      // An empty token is checked as none, not as the one that is kept.
      const options = { ...invocation.options, server, token: given.trim() }
      await withClient({ ...invocation, operands: [], options }, async ({ client, terminal, common }) => {
        const { user, scopes, link } = await client.session(common).catch((error: unknown) => {
          if (!hasStatus(error, 401)) throw error
          const reason = options.token ? 'does not know that token' : 'needs a token'
          throw new ServerError(
            401,
            error.code,
            `${server} ${reason}, so nothing was kept. Its operator makes one with "longhaul token create <user>".`,
          )
        })
        if (link) throw new UsageError('That is a link, which needs no login. Give it with --server.')
        const path = await saveLogin({ server, token: (user !== null && options.token) || undefined })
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
    about: "Forget a server's login; by default, the last",
    options: OUTPUT_OPTIONS,
    examples: ['longhaul logout'],
    async run({ operands: [given], options }): Promise<void> {
      const server = given === undefined ? (await savedLogins())[0]?.server : serverRoot(given).href
      if (!server || !(await forgetLogin(server)))
        throw new UsageError(
          given === undefined
            ? 'There is no login to forget.'
            : `There is no login for ${quoted(server as string)}.`,
        )
      const [next] = await savedLogins()
      const message = `Forgot ${server}. Its token works until "longhaul token revoke" ends it.${next ? ` Commands now go to ${next.server}.` : ''}`
      new Terminal(options).event({ server, loggedOut: true }, message)
    },
  }),
]

/** The terminal is in raw mode meanwhile, and what would be echoed goes nowhere. */
async function askSecretly(question: string, signal: AbortSignal): Promise<string> {
  const output = new Writable({ write: (_chunk, _encoding, done) => done() })
  const lines = createInterface({ input: process.stdin, output, terminal: true })
  lines.on('SIGINT', () => process.emit('SIGINT'))
  process.stderr.write(question)
  try {
    return await Promise.race([lines.question('', { signal }), once(lines, 'close').then(() => '')])
  } finally {
    lines.close()
    process.stderr.write('\n')
  }
}
