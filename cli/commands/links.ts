import { UsageError } from '../../client/errors.js'
import { codeOf } from '../../platform/system-error.js'
import { formatSize, messageOf } from '../../protocol/text.js'
import { CLIENT_OPTIONS, withClient } from '../client-options.js'
import { type CommandSpec, defineCommand } from '../command.js'
import { endOf, linesOf, useOf } from '../link-use.js'
import { readNewSecret } from '../secret-files.js'
import { table } from '../terminal.js'
import * as values from '../values.js'

const expires = {
  about: 'How long the link works, or until which date',
  value: 'when',
  parse: values.durationOrDate,
  standard: '7d',
} as const

const message = {
  about: 'What the page says to whoever opens the link',
  value: 'text',
  parse: values.filled,
  isPerRun: true,
} as const

const passwordFile = {
  about: 'The link needs the password on the first line of this file',
  value: 'file',
  parse: values.filled,
  isPerRun: true,
} as const

const maxSize = {
  about: 'How much may be sent through it in all',
  value: 'size',
  parse: values.positiveSize,
  isPerRun: true,
} as const

export const linkCommands: CommandSpec[] = [
  defineCommand({
    name: 'share',
    operands: '<files...>',
    about: 'Print a link that downloads files or folders without an account',
    options: {
      expires,
      message,
      passwordFile,
      allOwners: {
        about: "In a folder with files of yours: guests' files too, and for an admin other users'",
        isPerRun: true,
      },
      owner: {
        about: 'For an admin: the user whose folder is meant',
        value: 'user',
        parse: values.filled,
        isPerRun: true,
      },
      ...CLIENT_OPTIONS,
    },
    examples: [
      'longhaul share film.mov --expires 48h',
      'longhaul share photos/ notes.txt --expires 2031-01-31',
    ],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        const link = await client
          .share(invocation.operands, {
            ...common,
            expiresIn: invocation.options.expires,
            message: invocation.options.message,
            password: await readNewSecret('--password-file', invocation.options.passwordFile),
            allOwners: invocation.options.allOwners,
            owner: invocation.options.owner,
          })
          .catch((error: unknown) => {
            throw codeOf(error) === 'several_owners'
              ? new UsageError(`${messageOf(error)} Add --owner USER.`)
              : error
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
      message,
      into: {
        about: 'The folder that the files go into',
        value: 'folder',
        parse: values.filled,
        isPerRun: true,
      },
      separate: { about: "Put each sender's files into a folder of their own", isPerRun: true },
      maxSize: { ...maxSize, standard: '10G' },
      passwordFile,
      ...CLIENT_OPTIONS,
    },
    examples: [
      'longhaul invite --max-size 200G --into incoming/ --separate',
      'longhaul upload footage.mov --server <the link>',
    ],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        const { expires: expiresIn, maxSize, into, message, separate } = invocation.options
        const password = await readNewSecret('--password-file', invocation.options.passwordFile)
        const link = await client.invite({ ...common, expiresIn, maxSize, into, message, separate, password })
        terminal.say(
          `Takes ${formatSize(link.maxSize ?? 0)} until ${link.expiresAt}, in a browser or as --server.`,
        )
        terminal.result(link, link.url)
      }),
  }),
  defineCommand({
    name: 'link ls',
    about: 'List your share and invitation links',
    options: {
      expired: { about: 'Also those that have ended, and can still be extended', isPerRun: true },
      private: { about: 'Also those that the page has made for your own downloads', isPerRun: true },
      ...CLIENT_OPTIONS,
    },
    examples: ['longhaul link ls'],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        const { expired, private: withPrivate } = invocation.options
        const links = await client.links({ ...common, expired, private: withPrivate })
        const lines = table(
          links.map((link) => [
            link.id,
            link.isPrivate ? 'private' : link.kind,
            endOf(link),
            link.url,
            useOf(link),
          ]),
        )
        for (const [index, link] of links.entries()) terminal.result(link, lines[index]?.trimEnd() ?? '')
        if (links.length === 0) terminal.say('No links.')
      }),
  }),
  defineCommand({
    name: 'link show',
    operands: '<link>',
    about: 'Show who has sent what through an invitation, or each download of a share',
    options: CLIENT_OPTIONS,
    examples: ['longhaul link show 9c41d07be2a3f568'],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        const link = await client.link(invocation.operands[0] as string, common)
        terminal.result(link, ...linesOf(link))
      }),
  }),
  defineCommand({
    name: 'link extend',
    operands: '<links...>',
    about: 'Give links a new end, counted from now, or invitations a new size',
    options: { expires: { ...expires, standard: '7d, unless with --max-size' }, maxSize, ...CLIENT_OPTIONS },
    examples: [
      'longhaul link extend 9c41d07be2a3f568 --expires 30d',
      'longhaul link extend 9c41d07be2a3f568 --max-size 500G',
    ],
    run: (invocation) =>
      withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
        for (const given of invocation.operands) {
          const { expires: expiresIn, maxSize } = invocation.options
          const link = await client.extendLink(given, { ...common, expiresIn, maxSize })
          const size = link.maxSize ? `, and takes ${formatSize(link.maxSize)} in all` : ''
          terminal.event(link, `${link.id} works until ${link.expiresAt}${size}.`)
        }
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
