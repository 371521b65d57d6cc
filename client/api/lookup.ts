/** Finds the file that a person means by an id, a name or a URL. */

import { isOwn, meantAmong, olderVersionsIn } from '../../protocol/names.js'
import type { FileRecord } from '../../protocol/record.js'
import { quoted } from '../../protocol/text.js'
import { hasStatus, ServerError, UsageError } from '../errors.js'
import type { Call } from '../http/call.js'
import { decodeLeniently, isUrl, parseAddress } from '../http/urls.js'
import { term } from '../terms.js'
import { atThatTime } from './history.js'
import { type FileAddress, fetchRecord, listFiles, whoAmI } from './requests.js'
import { senderOf } from './sender.js'

export function howToList(): string {
  return `${term('list()')} lists them. With ${term("asOf: 'all'")} it adds those that a mirror has removed, which ${term('asOf')} reaches.`
}

export interface Found extends FileAddress {
  record: FileRecord
}

/** Reads `reference` as an id or a download URL, without asking the server. */
export function addressOf(reference: string, server: URL): FileAddress {
  if (reference === '') throw new UsageError('Give the id, name or URL of a file.')
  if (!isUrl(reference)) return { root: server, id: reference }
  const root = parseAddress(reference, 'file')
  const [, path, id] = /^(.*?\/)files\/([^/]+)\/?$/.exec(root.pathname) ?? []
  if (!path || !id)
    throw new UsageError('That URL is not a Longhaul download URL, which ends in /files/<id>.')
  Object.assign(root, { pathname: path, search: '', hash: '' })
  return { root, id: decodeLeniently(id) }
}

export function mayBeId(text: string): boolean {
  return !text.startsWith('.') && !text.includes('/')
}

export function noSuchFile(what: string, reference: string, when = ''): ServerError {
  return new ServerError(
    404,
    'not_found',
    `No file has the ${what} ${quoted(reference)}${when}. ${howToList()}`,
  )
}

/** A name means what `protocol/names.ts` says. */
export async function lookUp(call: Call, reference: string): Promise<Found> {
  const { root, id } = addressOf(reference, call.settings.server)
  try {
    if (mayBeId(id)) return { root, id, record: await fetchRecord(call, { root, id }) }
  } catch (error) {
    if (!hasStatus(error, 404) || error.code !== 'not_found') throw error
  }
  async function* versions(): AsyncGenerator<FileRecord> {
    for await (const record of listFiles(call, root, { name: id })) if (!record.partial) yield record
  }
  const user = await whoAmI(call, root)
  const record = await meantAmong(versions(), user)
  if (!record) throw noSuchFile('id or name', id, atThatTime(call))
  if (!isOwn(record, user) && !record.published)
    call.warn('limited', `${quoted(id)} is not a file of yours: it is from ${senderOf(record, user)}.`)
  if (record.damaged) {
    const older: FileRecord[] = []
    for await (const other of versions())
      if (other.owner === record.owner && other.invitation === record.invitation) older.push(other)
    record.failure = `${quoted(record.name)}: ${record.failure} ${olderVersionsIn(older)}`
  }
  return { root, id: record.id, record }
}
