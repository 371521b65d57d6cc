/** The options that client commands share, and the client that they add up to. */

import { readFile } from 'node:fs/promises'
import { DEFAULT_SERVER, isUrl, serverRoot } from '../client/http/urls.js'
import type { Client, DecryptOptions, FolderOptions, TransferOptions } from '../client/index.js'
import { type Login, savedLogins } from '../client/logins.js'
import type { Invocation } from './command.js'
import type { Outcome } from './exit-codes.js'
import type { OptionTable, OptionValues } from './options.js'
import { readFirstLine, readIdentities, unreadable } from './secret-files.js'
import { Terminal } from './terminal.js'
import * as values from './values.js'

export const OUTPUT_OPTIONS = {
  json: { about: 'Print one JSON object a line' },
  quiet: { about: 'Print no progress and no notices', short: '-q' },
} as const satisfies OptionTable

export const CLIENT_OPTIONS = {
  server: {
    about: 'A Longhaul server, or an invitation link',
    value: 'url',
    parse: values.address,
    standard: `that of the last login, else ${DEFAULT_SERVER}`,
    isSecret: true,
  },
  token: { about: 'The access token', value: 'token', parse: values.secret, isSecret: true },
  header: {
    about: 'An extra request header; may be repeated',
    value: 'name: value',
    short: '-H',
    parse: values.header,
    separator: '\n',
    isSecret: true,
  },
  cacert: {
    about: 'Trust the certificate authorities in this PEM file',
    value: 'file',
    parse: values.filled,
  },
  retryFor: {
    about: 'How long to go on trying without progress',
    value: 'duration',
    parse: values.duration,
    standard: '1h for transfers, else 10s',
  },
  stallTimeout: {
    about: 'Reconnect after this much silence',
    value: 'duration',
    parse: values.positiveDuration,
    standard: '30s',
  },
  ...OUTPUT_OPTIONS,
} as const satisfies OptionTable

export const TRANSFER_OPTIONS = {
  connections: {
    about: 'Use this many connections in all. auto finds how many fill the link',
    value: 'auto|n',
    parse: values.autoOr(values.wholeNumber(1, 128)),
    standard: 'auto',
  },
  concurrency: {
    about: "How many of a folder's large files move at once",
    value: 'n',
    parse: values.wholeNumber(1, 256),
    standard: '8, and more on a long link',
  },
  limitRate: {
    about: 'At most this much a second, in all: bytes as in 10M, or bits as in 100Mbit',
    value: 'rate',
    parse: values.rate,
  },
  compress: {
    about: 'Compress on the way: auto, on or off. auto does so while it makes the transfer faster',
    value: 'mode',
    parse: values.autoOnOff,
    standard: 'auto',
  },
  ...CLIENT_OPTIONS,
} as const satisfies OptionTable

export const SELECTION_OPTIONS = {
  exclude: {
    about: 'Leave out what matches this pattern, as in .gitignore; may be repeated',
    value: 'pattern',
    parse: values.filled,
    separator: '\n',
    isPerRun: true,
  },
  links: { about: 'Carry symbolic links as links', isPerRun: true },
} as const satisfies OptionTable

export const FOLDER_OPTIONS = {
  ...SELECTION_OPTIONS,
  delete: {
    about: 'Afterwards, delete what the source folder lacks from the destination folder',
    isPerRun: true,
  },
  maxDelete: {
    about: 'Delete at most this many files and folders, and fail if there are more',
    value: 'n',
    parse: values.wholeNumber(0, Number.MAX_SAFE_INTEGER),
    isPerRun: true,
  },
  checksum: { about: 'Read every file, even one whose size and times have not changed', isPerRun: true },
  dryRun: { about: 'Only print what would be done', isPerRun: true },
} as const satisfies OptionTable

export const AS_OF = {
  about:
    'As it was at this time: a date, a date and time, or a duration ago such as 3d; with an id, 0 will do',
  value: 'time',
  parse: values.pastTime,
  isPerRun: true,
} as const

export const DECRYPT_OPTIONS = {
  identity: {
    about: 'Decrypt with the age key in this file; may be repeated',
    value: 'file',
    parse: values.filled,
    separator: '\n',
    isSecret: true,
    refusesEmpty: true,
  },
  passphraseFile: {
    about: 'Decrypt with the passphrase on the first line of this file',
    value: 'file',
    parse: values.filled,
    refusesEmpty: true,
  },
} as const satisfies OptionTable

export async function decryptOptions(options: OptionValues<typeof DECRYPT_OPTIONS>): Promise<DecryptOptions> {
  return {
    passphrase: await readFirstLine('--passphrase-file', options.passphraseFile),
    identities: await readIdentities(options.identity),
  }
}

export const ALL_OWNERS = {
  about: "For an admin: other users' files in a folder too",
  isPerRun: true,
} as const

/** Prints a folder's results as they come, and holds none. What it returns is called for each operand, and they share `maxDelete`. */
export function folderOptions(
  terminal: Terminal,
  options: OptionValues<typeof FOLDER_OPTIONS>,
  outcome: Outcome,
): () => FolderOptions {
  const { exclude, links, dryRun, maxDelete, checksum } = options
  let deleted = 0
  return () => ({
    exclude,
    links,
    dryRun,
    maxDelete: maxDelete && Math.max(0, maxDelete - deleted),
    checksum,
    delete: options.delete,
    keepResults: false,
    onFailure: (failure) => {
      outcome.add(failure.error)
      terminal.onFailure(failure)
    },
    onChange: (change) => {
      if (change.action === 'delete' && !change.isOldVersion) deleted++
      const what = change.isOldVersion ? `an old version of ${change.name}` : change.name
      if (dryRun) terminal.result(change, `${change.action} ${what}`)
      else terminal.event(change, `Deleted ${what}`)
    },
  })
}

export interface Connected {
  client: Client
  server: URL
  terminal: Terminal
  /** To spread into the options of any call. */
  common: TransferOptions & FolderOptions
}

export async function withClient<T>(
  {
    operands,
    options,
    typed,
    signal,
  }: Invocation<typeof TRANSFER_OPTIONS & { stateDir: { about: string; parse(text: string): string } }>,
  work: (connected: Connected) => Promise<T>,
): Promise<T> {
  const { Client } = await import('../client/index.js')
  const { retryFor, stallTimeout, stateDir, connections, concurrency, limitRate, compress } = options
  const caFile = options.cacert ?? (process.env.CURL_CA_BUNDLE || process.env.SSL_CERT_FILE || undefined)
  const ca = caFile && (await readFile(caFile).catch(unreadable('--cacert', caFile)))
  // A token or header typed beside a URL is meant for that URL. One from the environment is for the server alone.
  const urls = [...operands, (options as { endpoint?: string }).endpoint ?? ''].filter(isUrl)
  const isForUrl = typed.has('token') && urls.length > 0
  const needsLogin = !isForUrl && !(options.server && options.token !== undefined)
  const { login, isOther } = needsLogin ? await loginFor(options.server, operands) : {}
  const server = options.server ?? (isForUrl ? undefined : (login?.server ?? DEFAULT_SERVER))
  const token = isOther ? login?.token : (options.token ?? login?.token)
  const headers = Object.fromEntries((isOther && !typed.has('header') ? undefined : options.header) ?? [])
  const client = new Client({
    server,
    token,
    retryFor,
    stallTimeout,
    stateDir,
    ca,
    [typed.has('header') ? 'headers' : 'serverHeaders']: headers,
  })
  const terminal = new Terminal(options)
  const { asOf = 0 } = options as { asOf?: number }
  // Today's date means the end of today.
  if (asOf > Date.now() + 60_000 && asOf !== new Date().setHours(23, 59, 59, 999))
    terminal.warn(
      `--as-of ${new Date(asOf).toISOString()} has not come yet, so this is the present. A time without a zone is local.`,
    )
  const common = {
    signal,
    connections,
    concurrency,
    limitRate,
    compress,
    onNotice: terminal.onNotice,
    onProgress: terminal.progress(),
  }
  try {
    return await work({ client, server: serverRoot(server ?? DEFAULT_SERVER), terminal, common })
  } finally {
    terminal.clear()
    await client.close()
  }
}

/**
 * The login for `server`, else for the server that all the URLs are on, else the latest. With `isOther`, the URLs chose
 * another than the latest, so the environment's token and headers are not meant for it.
 */
async function loginFor(
  server: string | undefined,
  operands: string[],
): Promise<{ login?: Login; isOther?: boolean }> {
  const logins = await savedLogins()
  if (server) return { login: logins.find((login) => login.server === serverRoot(server).href) }
  const [login = logins[0]] = logins
    .filter((known) => operands.length > 0 && operands.every((operand) => operand.startsWith(known.server)))
    .sort((a, b) => b.server.length - a.server.length)
  return { login, isOther: login !== logins[0] }
}
