import type { Profile } from '../../protocol/handover.js'
import type { LinkDetails, LinkRecord } from '../../protocol/record.js'
import { printable } from '../../protocol/text.js'
import { hasStatus, tooOld, UsageError } from '../errors.js'
import type { Call } from '../http/call.js'
import { isUrl, withSlashes } from '../http/urls.js'
import { amount, checkExact } from '../settings.js'
import type { ExtendOptions, InviteOptions, ProfileOptions, ShareOptions } from '../types.js'
import { folderNameOf, locateFolder } from './folders.js'
import { lookUp } from './lookup.js'
import { askJson, askPatiently, recordUrl } from './requests.js'

type Terms = Pick<
  InviteOptions & ShareOptions,
  'expiresIn' | 'maxSize' | 'message' | 'password' | 'into' | 'separate' | 'owner'
>

export async function share(call: Call, references: string[], options: ShareOptions): Promise<LinkRecord> {
  if (references.length === 0) throw new UsageError('Name what to share.')
  const terms = termsOf(options)
  const folders: string[] = []
  const files: string[] = []
  const submissions: string[] = []
  for (const reference of new Set(references)) {
    if (!isUrl(reference) && (await folderNameOf(call, reference)) !== undefined) {
      const { prefix, submission } = await locateFolder(call, reference)
      if (submission) submissions.push(submission)
      else folders.push(prefix)
      continue
    }
    const found = await lookUp(call, reference)
    if (references.length === 1) return create(call, found.root, recordUrl(found, '/shares'), terms)
    files.push(found.id)
  }
  const body = { ...terms, folders, files, submissions, allOwners: options.allOwners }
  return create(call, call.settings.server, 'api/shares', body).catch(async (error: unknown) => {
    // A server that has the route refuses a GET of it with 405.
    const lacksRoute = (): Promise<boolean> =>
      askJson(call, call.settings.server, 'api/shares').then(
        () => false,
        (other: unknown) => hasStatus(other, 404),
      )
    throw hasStatus(error, 404) && (await lacksRoute()) ? tooOld('share a folder or several files') : error
  })
}

export function invite(call: Call, options: InviteOptions): Promise<LinkRecord> {
  return create(call, call.settings.server, 'api/invites', termsOf(options))
}

export async function extendLink(call: Call, link: string, options: ExtendOptions): Promise<LinkRecord> {
  const terms = termsOf(options)
  const changed = await askJson<LinkRecord>(call, call.settings.server, pathOf(link), 'PATCH', terms).catch(
    (error: unknown) => {
      throw hasStatus(error, 405) ? tooOld('extend a link') : error
    },
  )
  if (terms.maxSize && changed.maxSize !== Math.ceil(terms.maxSize)) throw tooOld('enlarge an invitation')
  return withWarnings(call, changed)
}

export function showLink(call: Call, link: string): Promise<LinkDetails> {
  return askJson<LinkDetails>(call, call.settings.server, pathOf(link)).catch((error: unknown) => {
    throw hasStatus(error, 405) ? tooOld("show a link's use") : error
  })
}

export function profile(call: Call, { name, email, notices }: ProfileOptions): Promise<Profile> {
  const changes = (name ?? email ?? notices) === undefined ? undefined : { name, email, notices }
  return askJson<Profile>(
    call,
    call.settings.server,
    'api/profile',
    changes ? 'PATCH' : 'GET',
    changes,
  ).catch((error: unknown) => {
    throw hasStatus(error, 404) && error.code === 'not_found' ? tooOld('keep names and addresses') : error
  })
}

export function revokeLink(call: Call, link: string, root: URL = call.settings.server): Promise<void> {
  return askJson(call, root, pathOf(link), 'DELETE')
}

/** An older server passes over terms that it does not know, so its link is taken back. */
async function create(call: Call, root: URL, path: string | URL, terms: Terms): Promise<LinkRecord> {
  const link = await askPatiently(
    () => askJson<LinkRecord>(call.quietly(), root, path, 'POST', terms),
    (message) => call.notice('waiting', message),
  )
  const lacking =
    (terms.password !== undefined && !link.hasPassword && 'give a link a password') ||
    (terms.message?.trim() && !link.message && 'give a link a message') ||
    (terms.into !== undefined && link.into === undefined && "put an invitation's files into a folder") ||
    (terms.separate && !link.separate && 'give each submission a folder')
  if (!lacking) return withWarnings(call, link)
  await revokeLink(call, link.id, root)
  throw tooOld(lacking)
}

function withWarnings(call: Call, link: LinkRecord): LinkRecord {
  for (const warning of link.warnings ?? []) call.warn('limited', printable(warning))
  return link
}

function termsOf({ expiresIn, maxSize, message, password, into, separate, owner }: Terms): Terms {
  checkExact(password, 'password')
  const lifetime = amount(expiresIn, 'expiresIn', 1)
  return {
    expiresIn: lifetime && lifetime / 1000,
    maxSize: amount(maxSize, 'maxSize', 1),
    message,
    password,
    separate,
    owner,
    into: into && withSlashes(into),
  }
}

function pathOf(link: string): string {
  return `api/links/${encodeURIComponent(/\/[si]\/([0-9a-f]{16})/.exec(link)?.[1] ?? link)}`
}
