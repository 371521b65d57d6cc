import { formatSize } from '../../protocol/text.js'
import { CLIENT_OPTIONS, withClient } from '../client-options.js'
import { type CommandSpec, defineCommand } from '../command.js'
import { table } from '../terminal.js'
import * as values from '../values.js'

const expires = {
  about: 'How long the link works',
  value: 'duration',
  parse: values.positiveDuration,
  standard: '7d',
} as const

export const linkCommands: CommandSpec[] = [
  defineCommand({
    name: 'share',
    operands: '<files...>',
    about: 'Print a link that downloads files or folders without an account',
    options: { expires, ...CLIENT_OPTIONS },
    examples: ['longhaul share film.mov --expires 48h', 'longhaul share photos/ notes.txt'],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        const link = await client.share(invocation.operands, {
          ...common,
          expiresIn: invocation.options.expires,
        })
        terminal.say(`Works until ${link.expiresAt}. End it sooner with "longhaul link revoke ${link.id}".`)
        terminal.result(link, link.url)
      }),
  }),
  defineCommand({
    name: 'invite',
    about: 'Print a link through which an outsider can send you files, and see nothing',
    options: {
      expires,
      into: {
        about: 'The folder that the files go into',
        value: 'folder',
        parse: values.filled,
        isPerRun: true,
      },
      maxSize: {
        about: 'How much may be sent through it in all',
        value: 'size',
        parse: values.positiveSize,
        standard: '10G',
        isPerRun: true,
      },
      ...CLIENT_OPTIONS,
    },
    examples: [
      'longhaul invite --max-size 200G --into incoming/',
      'longhaul upload footage.mov --server <the link>',
    ],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        const { expires: expiresIn, maxSize, into } = invocation.options
        const link = await client.invite({ ...common, expiresIn, maxSize, into })
        terminal.say(
          `Takes ${formatSize(link.maxSize ?? 0)} until ${link.expiresAt}, in a browser or as --server.`,
        )
        terminal.result(link, link.url)
      }),
  }),
  defineCommand({
    name: 'link ls',
    about: 'List your share and invitation links',
    options: CLIENT_OPTIONS,
    examples: ['longhaul link ls'],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        const links = await client.links(common)
        const lines = table(
          links.map(({ id, kind, expiresAt, url }) => [id, kind, `until ${expiresAt}`, url]),
        )
        for (const [index, link] of links.entries()) terminal.result(link, lines[index] ?? '')
        if (links.length === 0) terminal.say('No links.')
      }),
  }),
  defineCommand({
    name: 'link revoke',
    operands: '<links...>',
    about: 'End links at once, by their ids or URLs',
    options: CLIENT_OPTIONS,
    examples: ['longhaul link revoke 9c41d07be2a3f568'],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        for (const link of invocation.operands) {
          await client.revokeLink(link, common)
          terminal.result({ link, revoked: true })
        }
      }),
  }),
]
