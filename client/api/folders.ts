/** Finds the folder that a person means by a name or a link. */

import { safeSegments } from '../../platform/local-names.js'
import type { SubmissionRecord } from '../../protocol/handover.js'
import type { SessionRecord, SharedFolder } from '../../protocol/record.js'
import { asPrefix } from '../../protocol/tree.js'
import { hasStatus, UsageError } from '../errors.js'
import type { RemoteFolder } from '../folder/remote-tree.js'
import type { Call } from '../http/call.js'
import { isUrl, parseAddress, withSlashes } from '../http/urls.js'
import { lookUp } from './lookup.js'
import { askJson, listFiles } from './requests.js'

const SUBMISSION = /^submission:([0-9a-f]{28})$/

/** `name` is set for a link or a submission, where somebody else chose it. */
type Located = RemoteFolder & { name?: string }

export async function locateFolder(call: Call, reference: string): Promise<Located> {
  const [, submission] = SUBMISSION.exec(reference) ?? []
  if (submission) return locateSubmission(call, submission)
  if (!isUrl(reference)) return { root: call.settings.server, prefix: asPrefix(withSlashes(reference)) }
  const shared = await sharedFolder(call, reference)
  if (!shared) throw new UsageError('That URL is not a link to a folder.')
  return shared
}

/** A stranger's link does not get to name a hidden folder. */
export function localNameOf({ prefix, name }: Located): string {
  if (name !== undefined) return (safeSegments(name).at(-1) as string).replace(/^\./, '_')
  return prefix ? (safeSegments(prefix).at(-1) as string) : '.'
}

/** A name without its slash means a folder only if no file has it. */
export async function folderNameOf(call: Call, reference: string): Promise<string | undefined> {
  if (isUrl(reference)) {
    const shared = await sharedFolder(call, reference)
    return shared && localNameOf(shared)
  }
  const folder = await locateFolder(call, reference)
  if (folder.submission || withSlashes(reference).endsWith('/')) return localNameOf(folder)
  try {
    await lookUp(call.quietly(), reference)
    return undefined
  } catch (error) {
    if (!hasStatus(error, 404) || error.code !== 'not_found') throw error
  }
  const { done } = await listFiles(call, folder.root, { prefix: folder.prefix, limit: 1 }).next()
  return done ? undefined : localNameOf(folder)
}

/** The folder that a link shares, if `reference` is such a link. */
async function sharedFolder(
  call: Call,
  reference: string,
): Promise<(SharedFolder & { root: URL }) | undefined> {
  const root = shareRootOf(reference)
  if (!root) return undefined
  const folder = (await askJson<SessionRecord>(call, root, 'api/session')).link?.folder
  return folder && { ...folder, root }
}

/** Undefined unless `reference` is a share link. */
export function shareRootOf(reference: string): URL | undefined {
  const root = isUrl(reference) ? parseAddress(reference, 'link') : undefined
  if (!root || !/\/s\/[0-9a-f]{48}\/?$/.test(root.pathname)) return undefined
  return Object.assign(root, { pathname: root.pathname.replace(/\/?$/, '/'), search: '', hash: '' })
}

async function locateSubmission(call: Call, submission: string): Promise<Located> {
  const root = call.settings.server
  const { folder } = await askJson<SubmissionRecord>(call, root, `api/submissions/${submission}`)
  const suffix = submission.slice(-6)
  return {
    root,
    prefix: folder,
    submission,
    name: folder.endsWith(`${suffix}/`) ? folder : `submission ${suffix}`,
  }
}
