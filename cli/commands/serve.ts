import { readFile } from 'node:fs/promises'
import { UsageError } from '../../client/errors.js'
import { Wakeup } from '../../platform/concurrency.js'
import { messageOf, printable } from '../../protocol/text.js'
import type { ServeOptions } from '../../server/index.js'
import { HOOK_EVENTS, type HookEvent, isIssuerUrl, isSmtpUrl, type Logger } from '../../server/options.js'
import { isRule, RULE_FORMS } from '../../server/team/rules.js'
import { defineCommand } from '../command.js'
import { LogWriter } from '../log-writer.js'
import { unreadable } from '../secret-files.js'
import { REGISTRY_OPTIONS } from '../storage-options.js'
import * as values from '../values.js'

const LOG_LEVELS = ['info', 'warn', 'error', 'silent']

const logLevel = values.oneOf(...LOG_LEVELS)

function readers(text: string): NonNullable<ServeOptions['publishTo']> {
  const names = values
    .filled(text)
    .normalize()
    .split(/[\s,]+/)
    .filter(Boolean)
  return names.includes('everyone') ? 'everyone' : String(names) === 'admins' ? 'admins' : names
}

function hookEvents(text: string): HookEvent[] {
  const names = text.split(/[\s,]+/).filter(Boolean)
  return (names.length > 0 ? names : [text]).map(values.oneOf(...HOOK_EVENTS))
}

function smtpUrl(text: string): string {
  if (isSmtpUrl(text.trim())) return text.trim()
  throw new Error(
    'must look like smtp://user:password@host:587, with any @ / ? # or % in the password percent-encoded',
  )
}

function issuerUrl(text: string): string {
  if (isIssuerUrl(text.trim())) return text.trim()
  throw new Error("must be the provider's https URL, without /.well-known/openid-configuration")
}

/** A group's name may have commas in it. */
function rules(text: string): string[] {
  const all = text.trim().split(/\s*,\s*(?=(?:domain|group|email):)/)
  if (all.every(isRule)) return all
  throw new Error(`must look like ${RULE_FORMS}`)
}

function describeReaders({ publishTo = 'admins', open }: ServeOptions, hasCredentials: boolean): string {
  if (!hasCredentials || (open && publishTo === 'everyone')) return 'whoever can reach the server'
  if (publishTo === 'everyone') return 'every user with the scope "read"'
  return publishTo === 'admins' ? 'admins only (see --publish-to)' : ['admins', ...publishTo].join(', ')
}

export const serveCommand = defineCommand({
  name: 'serve',
  about: 'Run the server',
  options: {
    ...REGISTRY_OPTIONS,
    s3Bucket: {
      about: 'Keep files in this bucket, as one node of a cluster',
      value: 'name',
      parse: values.filled,
    },
    s3Endpoint: {
      about: "The URL of an S3 service other than Amazon's",
      value: 'url',
      parse: values.fullUrl,
    },
    s3Region: { about: "The bucket's region", value: 'region', parse: values.filled, standard: 'AWS_REGION' },
    publish: {
      about: 'Offer this folder where it lies, read-only; may be repeated',
      value: 'path',
      parse: values.filled,
      separator: '\n',
    },
    publishTo: {
      about: 'Who may read published folders: admins, everyone, or users with commas',
      value: 'who',
      parse: readers,
      standard: 'admins',
    },
    deliverTo: {
      about: 'Put a copy of each finished file in this folder, as <owner>/<name>',
      value: 'path',
      parse: values.filled,
    },
    host: {
      about: 'The address to listen on',
      value: 'address',
      parse: values.filled,
      standard: '127.0.0.1',
    },
    port: {
      about: 'The port to listen on; 0 picks a free one',
      value: 'n',
      parse: values.wholeNumber(0, 65_535),
      standard: '1080',
    },
    maxSize: {
      about: 'The largest file accepted',
      value: 'size',
      parse: values.positiveSize,
      standard: '16T, or 5T on S3',
    },
    quota: { about: 'The most that all files together may take', value: 'size', parse: values.positiveSize },
    userQuota: {
      about: 'The quota of each user who has none of their own',
      value: 'size',
      parse: values.positiveSize,
    },
    minFree: {
      about: 'Free disk space that uploads may not use',
      value: 'size',
      parse: values.size,
      standard: '0',
    },
    expireUnfinished: {
      about: 'Delete an unfinished upload after it has been idle this long',
      value: 'duration',
      parse: values.durationOrNever,
      standard: '7d',
    },
    expireFinished: {
      about: 'Delete a file this long after it was finished',
      value: 'duration',
      parse: values.durationOrNever,
      standard: 'never',
    },
    scrubEvery: {
      about: 'Read every stored file against its checksums this often, or off',
      value: 'duration',
      parse: values.periodOrOff,
      standard: '30d, or off on S3',
    },
    idleTimeout: {
      about: 'Drop a connection after this much silence',
      value: 'duration',
      parse: values.positiveDuration,
      standard: '60s',
    },
    maxConnections: {
      about: 'Answer 503 past this many connections',
      value: 'n',
      parse: values.wholeNumber(1, 1_000_000),
      standard: '4096',
    },
    publicUrl: {
      about: 'The address that clients use, with any prefix',
      value: 'url',
      parse: values.fullUrl,
    },
    behindProxy: { about: 'Trust the X-Forwarded-* headers' },
    interimResponses: {
      about: "Whether to send the IETF draft's 104: on, off, or auto, which is only where no proxy shows",
      value: 'when',
      parse: values.autoOnOff,
      standard: 'auto',
    },
    corsOrigin: {
      about: 'An origin whose pages may call the server; may be repeated',
      value: 'origin',
      parse: values.origin,
      separator: ',',
    },
    tlsCert: { about: 'A certificate chain in PEM, to serve HTTPS', value: 'file', parse: values.filled },
    tlsKey: { about: "The certificate's key in PEM", value: 'file', parse: values.filled },
    token: { about: 'An admin token of your choice', value: 'secret', parse: values.secret, isSecret: true },
    oidcIssuer: {
      about: 'Let people sign in through this OpenID Connect provider',
      value: 'url',
      parse: issuerUrl,
    },
    oidcClientId: { about: "This server's id at the provider", value: 'id', parse: values.filled },
    oidcClientSecret: {
      about: 'Its secret there',
      value: 'secret',
      parse: values.secret,
      isSecret: true,
      refusesEmpty: true,
    },
    oidcAllow: {
      about: `Who may enter through the provider: ${RULE_FORMS}, or everyone; may be repeated`,
      value: 'rule',
      parse: (text: string) => (text.trim() === 'everyone' ? ['everyone'] : rules(text)),
      separator: '\n',
      standard: 'only whom an admin lets in',
    },
    oidcAdmin: {
      about: 'Who is an admin, by a rule of the same kind; may be repeated',
      value: 'rule',
      parse: rules,
      separator: '\n',
    },
    oidcGroupsClaim: {
      about: "The claim that lists a person's groups",
      value: 'name',
      parse: values.filled,
      standard: 'groups',
    },
    open: { about: 'Let in callers without credentials' },
    hooksHttp: { about: 'POST hooks to this URL', value: 'url', parse: values.address, isSecret: true },
    hooksSecret: {
      about: 'The key that signs hooks',
      value: 'secret',
      parse: values.secret,
      standard: 'see "longhaul hooks-secret"',
      isSecret: true,
    },
    hooksEvents: {
      about: `The hooks to send, with commas, out of ${HOOK_EVENTS.join(', ')}`,
      value: 'events',
      parse: hookEvents,
      standard: 'the first three',
    },
    smtpUrl: {
      about: 'The mail server for notices, as smtp://user:password@host:587 or smtps://…',
      value: 'url',
      parse: smtpUrl,
      isSecret: true,
    },
    mailFrom: { about: 'The address that notices come from', value: 'address', parse: values.email },
    title: {
      about: 'The name on every page and notice',
      value: 'text',
      parse: values.filled,
      standard: 'Longhaul',
    },
    logo: {
      about: 'A picture for every page: SVG, PNG, JPEG, WebP or GIF',
      value: 'file',
      parse: values.filled,
    },
    accent: {
      about: 'The colour of buttons and links, such as 0b6e63 or teal',
      value: 'color',
      parse: values.filled,
    },
    logLevel: {
      about: `One of ${LOG_LEVELS.join(', ')}`,
      value: 'level',
      parse: logLevel,
      standard: 'info',
    },
  },
  examples: [
    'longhaul serve',
    'longhaul token create alice --dir /srv/files && longhaul serve --dir /srv/files --host 0.0.0.0',
    'longhaul serve --publish /data/sets --publish-to everyone --deliver-to /srv/incoming',
    'longhaul serve --s3-bucket files --s3-endpoint https://s3.example.com --database-url postgres://db/longhaul',
  ],
  async run({
    options: { corsOrigin, tlsCert, tlsKey, logLevel: level, oidcAllow, oidcAdmin, ...options },
    signal,
  }): Promise<void> {
    const { s3Bucket, s3Endpoint, s3Region, databaseUrl } = options
    if ((s3Bucket || s3Endpoint || s3Region || databaseUrl) && !(s3Bucket && databaseUrl)) {
      throw new UsageError('A cluster needs both --s3-bucket and --database-url.')
    }
    if (options.publishTo && !options.publish) throw new UsageError('--publish-to needs --publish.')
    if (Boolean(options.smtpUrl) !== Boolean(options.mailFrom))
      throw new UsageError('--smtp-url and --mail-from go together.')
    if (options.hooksEvents && !options.hooksHttp) throw new UsageError('--hooks-events needs --hooks-http.')
    const signOn = { oidcAllow: oidcAllow?.flat(), oidcAdmin: oidcAdmin?.flat() }
    const { oidcIssuer, oidcClientId, oidcClientSecret, oidcGroupsClaim } = options
    if (
      (oidcIssuer || oidcClientId || oidcClientSecret || oidcGroupsClaim || oidcAllow || oidcAdmin) &&
      !(oidcIssuer && oidcClientId)
    )
      throw new UsageError('Signing in through a provider needs both --oidc-issuer and --oidc-client-id.')
    const tls = await readTls(tlsCert, tlsKey)
    const [{ serve }, { NoAccessError }, { pino }] = await Promise.all([
      import('../../server/serve.js'),
      import('../../server/longhaul.js'),
      import('pino'),
    ])
    const log = new LogWriter()
    const lines = pino(
      {
        level: level ?? 'info',
        base: undefined,
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: (label) => ({ level: label }) },
      },
      log,
    )
    let isStarting = true
    const logger: Logger = {
      info: (fields, message) => lines.info(fields, message),
      error: (fields, message) => lines.error(fields, message),
      // Whoever starts a server reads its standard error, and seldom its log.
      warn(fields, message) {
        lines.warn(fields, message)
        if (isStarting) process.stderr.write(`${printable(message)}\n`)
      },
    }
    const server = await serve({ ...options, ...signOn, corsOrigins: corsOrigin, tls, logger }).catch(
      (error: unknown) => {
        if (!(error instanceof NoAccessError)) throw error
        const where = databaseUrl ? ' --database-url URL' : options.dir ? ` --dir ${options.dir}` : ''
        const create = `longhaul token create <user>${where}`
        throw new UsageError(
          `Others could reach this server, and it has no tokens. Make one with "${create}", or pass --token SECRET, or --open to let everybody in.`,
        )
      },
    )
    isStarting = false
    logger.info({ url: server.url }, 'listening')
    const access = options.open
      ? 'open to everybody'
      : server.hasCredentials
        ? 'tokens required'
        : 'for this machine only'
    for (const folder of options.publish ?? [])
      process.stderr.write(
        `${printable(`Publishing ${folder} to ${describeReaders(options, server.hasCredentials)}`)}\n`,
      )
    if (oidcIssuer) {
      const root =
        options.publicUrl?.replace(/\/+$/, '') ?? (options.behindProxy ? "<the proxy's address>" : server.url)
      const lines = [
        `People sign in through ${oidcIssuer}. Its redirect URI must be ${root}/api/access/oidc/callback`,
      ]
      if (!oidcAllow && !oidcAdmin)
        lines.push(
          'Without --oidc-allow or --oidc-admin, each of them waits for an admin: see "longhaul token people".',
        )
      for (const line of lines) process.stderr.write(`${printable(line)}\n`)
    }
    process.stderr.write(`${printable(`Longhaul is at ${server.url} (${access})`)}\n`)
    await new Wakeup().wait(AbortSignal.any([signal, server.lost]))
    await server.close()
    logger.info({}, 'stopped')
    await log.flush()
    if (server.lost.aborted) {
      const cause = 'Another server may have taken it while this one was paused; run only one on a directory.'
      throw new Error(`Stopped using the data directory: ${messageOf(server.lost.reason)}. ${cause}`)
    }
  },
})

async function readTls(cert: string | undefined, key: string | undefined): Promise<ServeOptions['tls']> {
  if (cert === undefined && key === undefined) return undefined
  if (cert === undefined || key === undefined) throw new UsageError('--tls-cert and --tls-key go together.')
  const read = (flag: string, path: string): Promise<Buffer> => readFile(path).catch(unreadable(flag, path))
  return { cert: await read('--tls-cert', cert), key: await read('--tls-key', key) }
}
