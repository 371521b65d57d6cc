import type { LinkRecord } from '../../protocol/record.js'
import { asPrefix } from '../../protocol/tree.js'
import { hasStatus, tooOld, UsageError } from '../errors.js'
import type { Call } from '../http/call.js'
import { isUrl, withSlashes } from '../http/urls.js'
import { amount, checkExact } from '../settings.js'
import type { ExpiryOptions, InviteOptions, ShareOptions } from '../types.js'
import { folderNameOf } from './folders.js'
import { lookUp } from './lookup.js'
import { askJson, askPatiently, recordUrl } from './requests.js'

type Terms = Pick<InviteOptions & ShareOptions, 'expiresIn' | 'maxSize' | 'message' | 'password' | 'into'>

export async function share(call: Call, references: string[], options: ShareOptions): Promise<LinkRecord> {
  if (references.length === 0) throw new UsageError('Name what to share.')
  const terms = termsOf(options)
  const [folders, files]: [string[], string[]] = [[], []]
  for (const reference of new Set(references)) {
    if (!isUrl(reference) && (await folderNameOf(call, reference)) !== undefined) {
      folders.push(asPrefix(withSlashes(reference)))
      continue
    }
    const found = await lookUp(call, reference)
    if (references.length === 1) return create(call, found.root, recordUrl(found, '/shares'), terms)
    files.push(found.id)
  }
  const body = { ...terms, folders, files }
  return create(call, call.settings.server, 'api/shares', body).catch((error: unknown) => {
    throw hasStatus(error, 404) && error.message.includes('no such route')
      ? tooOld('share a folder or several files')
      : error
  })
}

export function invite(call: Call, options: InviteOptions): Promise<LinkRecord> {
  return create(call, call.settings.server, 'api/invites', termsOf(options))
}

export function extendLink(call: Call, link: string, options: ExpiryOptions): Promise<LinkRecord> {
  return askJson<LinkRecord>(call, call.settings.server, pathOf(link), 'PATCH', termsOf(options)).catch(
    (error: unknown) => {
      throw hasStatus(error, 405) ? tooOld('extend a link') : error
    },
  )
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
    (terms.into !== undefined && link.into === undefined && "put an invitation's files into a folder")
  if (!lacking) return link
  await revokeLink(call, link.id, root)
  throw tooOld(lacking)
}

function termsOf({ expiresIn, maxSize, message, password, into }: Terms): Terms {
  checkExact(password, 'password')
  const lifetime = amount(expiresIn, 'expiresIn', 1)
  return {
    expiresIn: lifetime && lifetime / 1000,
    maxSize: amount(maxSize, 'maxSize', 1),
    message,
    password,
    into: into && withSlashes(into),
  }
}

function pathOf(link: string): string {
  return `api/links/${encodeURIComponent(/\/[si]\/([0-9a-f]{16})/.exec(link)?.[1] ?? link)}`
}
