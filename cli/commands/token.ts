import { UsageError } from '../../client/errors.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { Links } from '../../server/access/links.js'
import { Profiles } from '../../server/access/profiles.js'
import { Signer } from '../../server/access/signer.js'
import { isUserName, Tokens } from '../../server/access/tokens.js'
import { OUTPUT_OPTIONS } from '../client-options.js'
import { type CommandSpec, defineCommand } from '../command.js'
import { REGISTRY_OPTIONS, withRegistry } from '../storage-options.js'
import { Terminal, table } from '../terminal.js'
import * as values from '../values.js'
import { PROFILE_OPTIONS } from './profile.js'

/** A token is listed under the start of its hash. */
const ID_LENGTH = 8

export const tokenCommands: CommandSpec[] = [
  defineCommand({
    name: 'token create',
    operands: '<user>',
    about: 'Print a new token for a user. It works at once, and cannot be shown again',
    options: {
      scope: {
        about: 'Some of read, write and admin',
        value: 'scopes',
        parse: values.scopes,
        standard: 'read,write',
        isPerRun: true,
      },
      quota: {
        about: "The user's own quota; 0 goes back to --user-quota",
        value: 'size',
        parse: values.size,
        isPerRun: true,
      },
      ...PROFILE_OPTIONS,
      ...REGISTRY_OPTIONS,
      ...OUTPUT_OPTIONS,
    },
    examples: [
      'longhaul token create alice --quota 500G --email alice@example.com',
      'longhaul token create backups --scope write --dir /srv/files',
    ],
    async run({ operands: [given = ''], options }): Promise<void> {
      const user = given.normalize()
      if (!isUserName(user))
        throw new UsageError(`A user's name is letters, digits and . _ @ + -, not ${quoted(user)}.`)
      const { scope: scopes = ['read', 'write'], quota, name, email } = options
      const token = await withRegistry(options, async (registry) => {
        if ((name ?? email) !== undefined) await new Profiles(registry).change(user, { name, email })
        return new Tokens(registry).create(user, scopes, quota)
      })
      new Terminal(options).result({ user, scopes, token }, token)
    },
  }),
  defineCommand({
    name: 'token ls',
    about: 'List the tokens',
    options: { ...REGISTRY_OPTIONS, ...OUTPUT_OPTIONS },
    examples: ['longhaul token ls'],
    run: ({ options }) =>
      withRegistry(options, async (registry): Promise<void> => {
        const terminal = new Terminal(options)
        const tokens = new Tokens(registry)
        const records = await Promise.all(
          (await tokens.list()).map(async ({ hash, user, scopes, createdAt }) => {
            const quota = (await tokens.quotaOf(user)) ?? null
            return {
              id: hash.slice(0, ID_LENGTH),
              user,
              scopes,
              quota,
              createdAt: new Date(createdAt).toISOString(),
            }
          }),
        )
        const lines = table(
          records.map(({ id, user, scopes, createdAt, quota }) => [
            id,
            user,
            scopes.join(),
            quota ? formatSize(quota) : '-',
            createdAt,
          ]),
        )
        for (const [index, record] of records.entries()) terminal.result(record, lines[index] ?? '')
        if (records.length === 0) terminal.say('No tokens.')
      }),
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
      ...REGISTRY_OPTIONS,
      ...OUTPUT_OPTIONS,
    },
    examples: ['longhaul token revoke alice', 'longhaul token revoke alice --id 5d41402a'],
    run: ({ operands: [given = ''], options }) =>
      withRegistry(options, async (registry): Promise<void> => {
        const user = given.normalize()
        const tokens = new Tokens(registry)
        const links = new Links(registry, new Signer(registry))
        const ownTokens = (await tokens.list()).filter(
          (token) => token.user === user && token.hash.startsWith(options.id ?? ''),
        )
        const ownLinks = options.id ? [] : (await links.list()).filter((link) => link.owner === user)
        if (ownTokens.length + ownLinks.length === 0) {
          throw new Error(
            `${quoted(user)} has no ${options.id ? 'such token' : 'tokens'} here. "longhaul token ls" lists them.`,
          )
        }
        for (const { hash } of ownTokens) await tokens.revoke(hash)
        for (const { id } of ownLinks) await links.revoke(id)
        const terminal = new Terminal(options)
        terminal.say(`Revoked ${ownTokens.length} token(s) and ${ownLinks.length} link(s) of ${user}.`)
        terminal.result({ user, tokens: ownTokens.length, links: ownLinks.length })
      }),
  }),
]
