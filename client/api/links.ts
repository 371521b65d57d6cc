import type { LinkRecord } from '../../protocol/record.js'
import { asPrefix } from '../../protocol/tree.js'
import { hasStatus, ServerError, UsageError } from '../errors.js'
import type { Call } from '../http/call.js'
import { isUrl, withSlashes } from '../http/urls.js'
import { folderNameOf } from './folders.js'
import { lookUp } from './lookup.js'
import { askJson, recordUrl } from './requests.js'

function tooOld(what: string): ServerError {
  return new ServerError(501, 'unsupported', `This server is too old to ${what}. Upgrade it.`)
}

export async function share(call: Call, references: string[], terms: object): Promise<LinkRecord> {
  if (references.length === 0) throw new UsageError('Name what to share.')
  const [folders, files]: [string[], string[]] = [[], []]
  for (const reference of new Set(references)) {
    if (!isUrl(reference) && (await folderNameOf(call, reference)) !== undefined) {
      folders.push(asPrefix(withSlashes(reference)))
      continue
    }
    const found = await lookUp(call, reference)
    if (references.length === 1) return askJson(call, found.root, recordUrl(found, '/shares'), 'POST', terms)
    files.push(found.id)
  }
  return askJson<LinkRecord>(call, call.settings.server, 'api/shares', 'POST', {
    ...terms,
    folders,
    files,
  }).catch((error: unknown) => {
    throw hasStatus(error, 404) && error.message.includes('no such route')
      ? tooOld('share a folder or several files')
      : error
  })
}

export async function invite(call: Call, terms: object, into: string | undefined): Promise<LinkRecord> {
  const { server } = call.settings
  const link = await askJson<LinkRecord>(call, server, 'api/invites', 'POST', {
    ...terms,
    into: into && withSlashes(into),
  })
  if (into === undefined || link.into !== undefined) return link
  await askJson(call, server, `api/links/${link.id}`, 'DELETE')
  throw tooOld("put an invitation's files into a folder")
}
