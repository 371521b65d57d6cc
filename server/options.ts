import type { Context } from 'koa'
import type { Scope } from '../protocol/record.js'
import { isEmail, printable } from '../protocol/text.js'
import { LIMITS, MiB } from '../protocol/wire.js'
import { isLoopback } from './http/loopback.js'
import { isRule, RULE_FORMS } from './team/rules.js'

export const DAY: number = 24 * 60 * 60 * 1000
/** What every S3 service can hold in one object. */
const LARGEST_OBJECT = 5 * MiB * MiB

export const HOOK_EVENTS = [
  'pre-create',
  'post-finish',
  'post-terminate',
  'submission-finished',
  'share-downloaded',
] as const
export type HookEvent = (typeof HOOK_EVENTS)[number]

/** Sizes are in bytes and durations in milliseconds. */
export interface LonghaulOptions {
  /** The data directory. Default `./data`. */
  dir?: string
  /** Keep files in this bucket instead of `dir`, with `databaseUrl`. Credentials come as they do to any AWS SDK. */
  s3Bucket?: string
  /** The URL of an S3 service other than Amazon's. */
  s3Endpoint?: string
  s3Region?: string
  /** The PostgreSQL database that goes with `s3Bucket`. */
  databaseUrl?: string
  /** Folders of this machine to offer where they lie, read-only, each under its own name. Not with `s3Bucket`. */
  publish?: string[]
  /** Who may read those: admins alone, everyone who may read at all, or admins and these users. Default `admins`. */
  publishTo?: 'admins' | 'everyone' | string[]
  /** Puts a copy of each finished file in this folder, as `<owner>/<name>`. */
  deliverTo?: string
  /** The path to answer under, such as `/transfer`. */
  prefix?: string
  /** The largest file accepted. */
  maxSize?: number
  /** The room for all files together. */
  quota?: number
  /** The room for each user who has no quota of their own. */
  userQuota?: number
  /** Free disk space that uploads may not use. */
  minFree?: number
  /** How long an idle unfinished upload is kept. Default 7 days; 0 keeps it for ever. */
  expireUnfinished?: number
  /** How long a finished file is kept. Default for ever. */
  expireFinished?: number
  /** How often every stored file is read against its checksums. Default 30 days, or never on S3; 0 is never. */
  scrubEvery?: number
  /** How long a connection may be silent. Default 60 seconds. */
  idleTimeout?: number
  /** The address that clients use, with any prefix, for the URLs in answers. */
  publicUrl?: string
  /** Trust the `X-Forwarded-*` headers. */
  behindProxy?: boolean
  /** Whether the IETF draft's 104 is sent. Default `auto`: only where there is no sign of a proxy. */
  interimResponses?: 'auto' | 'on' | 'off'
  /** Origins whose pages may call the server. */
  corsOrigins?: string[]
  /** An admin token. */
  token?: string
  /** The identity provider that people sign in through, by OpenID Connect. With `oidcClientId`. */
  oidcIssuer?: string
  oidcClientId?: string
  oidcClientSecret?: string
  /** Who may enter through it: `domain:example.com`, `group:NAME`, `email:ADDRESS` or `everyone`. By default, only whom an admin lets in. */
  oidcAllow?: string[]
  /** Who is an admin, in the same forms but for `everyone`. They may enter too. */
  oidcAdmin?: string[]
  /** The claim that lists a person's groups. Default `groups`. */
  oidcGroupsClaim?: string
  /** Let in callers without credentials. */
  open?: boolean
  /** Decides who a caller is, unless they have a token, a session or a link of this server's. */
  authorize?: Authorize
  /** Where to POST hooks. */
  hooksHttp?: string
  /** The key that signs hooks. By default one is generated and stored. */
  hooksSecret?: string
  /** The hooks to send. Default `pre-create`, `post-finish` and `post-terminate`. */
  hooksEvents?: HookEvent[]
  /** The mail server for notices, as `smtp://user:password@host:587` or `smtps://…`. With `mailFrom`. */
  smtpUrl?: string
  /** The address that notices come from. */
  mailFrom?: string
  /** What every page and notice is headed with. Default `Longhaul`. */
  title?: string
  /** The path of a picture for every page: SVG, PNG, JPEG, WebP or GIF. */
  logo?: string
  /** A CSS colour for buttons and links. It is made darker or lighter where text would be hard to read. */
  accent?: string
  /** A pino-style logger. `serve` and `createLonghaul` are silent without one. */
  logger?: Logger
}

/** Returns nothing to refuse the request. */
export type Authorize = (ctx: Context) => Identity | null | undefined | Promise<Identity | null | undefined>

export interface Identity {
  /** Owns what the caller uploads, and sees nothing else unless an admin. */
  user: string
  /** Default `read` and `write`. */
  scopes?: Scope[]
  /** Overrides `userQuota`. */
  quota?: number
}

export interface Logger {
  info(fields: object, message: string): void
  warn(fields: object, message: string): void
  error(fields: object, message: string): void
}

type Defaulted =
  | 'dir'
  | 'prefix'
  | 'maxSize'
  | 'expireUnfinished'
  | 'expireFinished'
  | 'scrubEvery'
  | 'idleTimeout'
  | 'corsOrigins'
  | 'logger'
export type Settings = LonghaulOptions &
  Required<Pick<LonghaulOptions, Defaulted>> & { maxConnections: number }

const AMOUNTS = [
  'maxSize',
  'quota',
  'userQuota',
  'minFree',
  'expireUnfinished',
  'expireFinished',
  'scrubEvery',
  'idleTimeout',
] as const

export function isDatabaseUrl(text: string): boolean {
  return /^postgres(ql)?:\/\//.test(text) && URL.canParse(text)
}

export function isSmtpUrl(text: string): boolean {
  if (!/^smtps?:\/\//.test(text) || !URL.canParse(text)) return false
  const { hostname, pathname, search, hash, username, password } = new URL(text)
  const isEncoded = !/%(?![0-9a-f]{2})/i.test(username + password)
  return hostname !== '' && pathname.length <= 1 && search === '' && hash === '' && isEncoded
}

/** Plain HTTP would let anybody on the way sign in as anybody, so it is allowed only to this machine. */
export function isIssuerUrl(text: string): boolean {
  if (!URL.canParse(text) || text.includes('/.well-known/')) return false
  const { protocol, hostname, search, hash, username } = new URL(text)
  return (
    (protocol === 'https:' || (protocol === 'http:' && isLoopback(hostname))) && !search && !hash && !username
  )
}

function checkSignOn(options: LonghaulOptions): void {
  const { oidcIssuer, oidcClientId, oidcClientSecret, oidcAllow, oidcAdmin, oidcGroupsClaim } = options
  if (
    (oidcIssuer ?? oidcClientId ?? oidcClientSecret ?? oidcAllow ?? oidcAdmin ?? oidcGroupsClaim) ===
    undefined
  )
    return
  if (!isIssuerUrl(oidcIssuer ?? '') || !oidcClientId)
    throw new TypeError("Signing in needs both oidcIssuer, the provider's https URL, and oidcClientId.")
  const rules = [oidcAllow ?? [], oidcAdmin ?? []]
  if (
    !rules.every(Array.isArray) ||
    ![...(oidcAllow ?? []).filter((rule) => rule !== 'everyone'), ...(oidcAdmin ?? [])].every(isRule)
  )
    throw new TypeError(`The options oidcAllow and oidcAdmin must be lists of ${RULE_FORMS}.`)
}

export function settle(options: LonghaulOptions & { maxConnections?: number }): Settings {
  for (const name of AMOUNTS) {
    const value = options[name]
    if (value !== undefined && !(typeof value === 'number' && value >= 0)) {
      throw new TypeError(`The option ${name} must be a number, zero or more.`)
    }
  }
  for (const name of ['publicUrl', 'hooksHttp', 's3Endpoint'] as const) {
    const url = options[name]
    if (url !== undefined && !(/^https?:\/\//i.test(url) && URL.canParse(url))) {
      throw new TypeError(`The option ${name} must be an http or https URL.`)
    }
  }
  if (options.databaseUrl !== undefined && !isDatabaseUrl(options.databaseUrl)) {
    throw new TypeError('The option databaseUrl must be a postgres:// URL.')
  }
  if (![undefined, 'auto', 'on', 'off'].includes(options.interimResponses))
    throw new TypeError('The option interimResponses must be auto, on or off.')
  const isList = (value: unknown): boolean =>
    Array.isArray(value) && value.every((item) => item && typeof item === 'string')
  if (!isList(options.publish ?? [])) throw new TypeError('The option publish must be a list of folders.')
  if (![undefined, 'admins', 'everyone'].includes(options.publishTo as string) && !isList(options.publishTo))
    throw new TypeError('The option publishTo must be "admins", "everyone" or a list of users.')
  if (options.hooksEvents?.some((event) => !HOOK_EVENTS.includes(event)))
    throw new TypeError(`The option hooksEvents must list some of ${HOOK_EVENTS.join(', ')}.`)
  if (
    (options.smtpUrl ?? options.mailFrom) !== undefined &&
    !(isSmtpUrl(options.smtpUrl ?? '') && isEmail(options.mailFrom ?? ''))
  )
    throw new TypeError(
      'Notices need both smtpUrl, an smtp:// or smtps:// URL, and mailFrom, an e-mail address.',
    )
  checkSignOn(options)
  const silent = (): void => {}
  return {
    ...options,
    dir: options.dir ?? './data',
    prefix: `/${options.prefix ?? ''}`.replace(/^\/+/, '/').replace(/\/+$/, ''),
    maxSize: Math.min(
      options.maxSize || (options.s3Bucket ? LARGEST_OBJECT : LIMITS.fileSize),
      LIMITS.fileSize,
    ),
    expireUnfinished: options.expireUnfinished ?? 7 * DAY,
    expireFinished: options.expireFinished ?? 0,
    scrubEvery: options.scrubEvery ?? (options.s3Bucket ? 0 : 30 * DAY),
    idleTimeout: Math.min(options.idleTimeout || 60_000, 20 * DAY),
    maxConnections: options.maxConnections ?? 4096,
    publicUrl: options.publicUrl && new URL(options.publicUrl).href.replace(/\/+$/, ''),
    corsOrigins: (options.corsOrigins ?? []).map((origin) =>
      origin === '*' ? origin : new URL(origin).origin,
    ),
    title: options.title && printable(options.title.trim()),
    token: options.token?.trim() || undefined,
    logger: options.logger ?? { info: silent, warn: silent, error: silent },
  }
}
