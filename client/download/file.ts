/** Downloads to a local file. Nothing appears under the final name until it is verified and on disk. */

import type { Stats } from 'node:fs'
import { stat } from 'node:fs/promises'
import { dirname, join, sep } from 'node:path'
import { makeDirectory } from '../../platform/durable.js'
import { SIDE_SUFFIXES, sideStem } from '../../platform/local-names.js'
import { unlessMissing } from '../../platform/system-error.js'
import { plainName } from '../../protocol/age.js'
import { quoted } from '../../protocol/text.js'
import { explainLocal, hasStatus, LocalFileError, LonghaulError } from '../errors.js'
import type { Response } from '../http/messages.js'
import { isUrl, lastSegment, parseAddress } from '../http/urls.js'
import { term } from '../terms.js'
import { hashFile, type Transfer } from '../transfer/transfer.js'
import type { DownloadOptions, TransferResult } from '../types.js'
import { announce, resultOf } from './content.js'
import type { Decrypt, Decrypting } from './decrypting.js'
import { CannotContinue } from './fetch-span.js'
import { intercepted, isUnlike, refuseRedirectedPage } from './interception.js'
import { LocalBase } from './local-base.js'
import { PartFile } from './part-file.js'
import { isStartOf, partSink, sourceOf } from './part-sink.js'
import { encryptedName, findRemote, type Remote } from './remote.js'
import { promisedSha256, runDownload } from './run.js'
import { fingerprintsOf, samplesMatch } from './same-file.js'
import { TargetFolder } from './target-folder.js'

const MOST_REPLACEMENTS = 3

export interface Destination {
  path: string
  /** What the `.part` file and its companions are named after. */
  stem: string
  force: boolean
  /** A file that is there is never taken for the remote one by its time. */
  checksum?: boolean
  decrypt?: Decrypt
}

export async function downloadFile(
  transfer: Transfer,
  given: string,
  options: DownloadOptions,
  decrypt?: Decrypt,
): Promise<TransferResult> {
  const { call } = transfer
  const reference = decrypt ? await encryptedName(call, given) : given
  const retrier = call.retrier()
  let destination: Destination | undefined
  let previous: Remote | undefined
  for (let replacements = 0; ; ) {
    const remote = await findRemote(call, reference, (found, response) =>
      checkIsFile(found, response, options, previous),
    )
    previous = remote
    remote.mayChange = replacements > 0
    if (isUrl(reference)) remote.fingerprints = fingerprintsOf(parseAddress(reference, 'download'))
    announce(transfer, remote, options.sha256)
    const named = decrypt ? { ...remote, name: plainName(remote.name) } : remote
    destination ??= {
      ...(await destinationOf(transfer, named, reference, options)),
      checksum: options.checksum,
      decrypt,
    }
    try {
      return await saveAs(transfer, remote, destination)
    } catch (caught) {
      remote.opening?.discard()
      // A published file that changes is gone, and its name means another.
      const error =
        remote.longhaul?.record.published && hasStatus(caught, 404) ? new CannotContinue() : caught
      if (!(error instanceof CannotContinue)) throw error
      if (error.failure) await retrier.after(error.failure)
      else if (++replacements > MOST_REPLACEMENTS) {
        throw new LonghaulError(
          'remote_changed',
          `${quoted(remote.name)} keeps changing on the server. Try when it is at rest.`,
        )
      }
      call.notice('restarting', `Starting ${quoted(remote.name)} over: ${error.message}.`)
    }
  }
}

async function isFolder(output = ''): Promise<boolean> {
  if (!output || output.endsWith('/') || output.endsWith(sep)) return true
  return (await stat(output).catch(() => undefined))?.isDirectory() ?? false
}

/** A login page must not be saved as the file, nor cost what earlier runs have fetched. */
async function checkIsFile(
  remote: Remote,
  response: Response,
  { output = '' }: DownloadOptions,
  previous: Remote | undefined,
): Promise<void> {
  if (previous && isUnlike(response, { ...previous, hasValidator: previous.version !== undefined }))
    throw intercepted(response)
  if (!isUnlike(response, { hasValidator: true })) return
  const isNamed = !(await isFolder(output))
  const folder = isNamed ? dirname(output) : output || '.'
  const { origin, pathname } = remote.url
  for (const { stem, saved } of await PartFile.unfinishedIn(folder)) {
    const isThisDownload = saved.url
      ? saved.url.unsigned === fingerprintsOf(remote.url).unsigned
      : saved.source.startsWith(`${origin}${pathname} `) ||
        (isNamed && remote.pageOrigin && stem === sideStem(join(output)))
    // Without a validator, a checkpoint knows its content by the SHA-256 alone.
    const real = { pageOrigin: saved.pageOrigin, hasValidator: saved.source.includes(' ') }
    if (isThisDownload && saved.source !== sourceOf(remote) && isUnlike(response, real))
      throw intercepted(
        response,
        ` If that is the file now, delete ${quoted(stem + SIDE_SUFFIXES.part)} and its checkpoint.`,
      )
  }
  refuseRedirectedPage(remote.url, response, isNamed ? output : remote.name)
}

async function destinationOf(
  { call }: Transfer,
  remote: Remote,
  reference: string,
  { output = '', force = false }: DownloadOptions,
): Promise<Destination> {
  if (!(await isFolder(output))) return { path: output, stem: sideStem(output), force }
  const given = remote.name.split('/').at(-1)
  let name = (await new TargetFolder(output || '.').segmentsOf(remote.name)).at(-1) as string
  // A hidden file may be one that a shell obeys, so a stranger's server does not get to name one.
  const asked = isUrl(reference) ? parseAddress(reference, 'download') : undefined
  const isOwnServer = remote.longhaul?.root.href === call.settings.server.href
  if (name.startsWith('.') && asked && !isOwnServer && lastSegment(asked) !== name) name = `_${name.slice(1)}`
  if (name !== given) call.warn('renamed', `Saving ${quoted(remote.name)} as ${quoted(name)}.`)
  const path = join(output, name)
  return { path, stem: sideStem(path), force }
}

export async function saveAs(
  transfer: Transfer,
  remote: Remote,
  { path, stem, force, checksum = false, decrypt }: Destination,
): Promise<TransferResult> {
  const { signal } = transfer.call
  let part: PartFile | undefined
  let base: LocalBase | undefined
  let plain: Decrypting | undefined
  try {
    const existing = await unlessMissing(stat(path))
    if (existing && !existing.isFile()) {
      throw new LocalFileError(
        'in_the_way',
        path,
        `${quoted(path)} is not a regular file. Choose another name with ${term('output')}, or use ${term('createReadStream()')}.`,
      )
    }
    plain = await decrypt?.(transfer, remote)
    const sha256Of = async (size: number): Promise<string> =>
      plain?.sha256Of(path, size) ?? (await hashFile(path, size, signal)).sha256
    const likeness =
      existing &&
      (await (plain
        ? compareDecrypted(transfer, remote, plain, path, existing)
        : compare(transfer, remote, path, existing, force || checksum)))
    if (typeof likeness === 'object') {
      await PartFile.tidy(stem).catch(() => {})
      return resultOf(transfer, remote, { ...likeness, resumedFrom: likeness.size, skipped: true, path })
    }
    if (likeness === 'different' && !force) throw inTheWay(path)

    await makeDirectory(dirname(path))
    part = await PartFile.open(
      await PartFile.freeStem(stem, async (other) => !plain && isStartOf(transfer.call, remote, other)),
    )
    // From the start, so that a private file's new content is never open to others.
    await part.setMode(remote.executable ?? false, existing?.mode)
    base =
      existing && force && !plain ? await LocalBase.open(transfer, remote, path, existing.size) : undefined
    remote.base = base
    remote.scratchFolder = dirname(path)
    const filled = await runDownload(
      transfer.call,
      remote,
      plain?.sinkOf(part) ?? partSink(transfer, remote, part),
    )
    // Windows does not replace a file that is open.
    await base?.close()
    const now = force ? undefined : await unlessMissing(stat(path))
    if (!now) await part.moveTo(path, remote.modified)
    else if (now.size === filled.size && (await sha256Of(now.size)) === filled.sha256) await part.remove()
    else throw inTheWay(path)
    return resultOf(transfer, remote, { ...filled, skipped: false, path })
  } catch (error) {
    throw explainLocal(error, 'write', path)
  } finally {
    await plain?.close()
    await base?.close()
    await part?.close()
  }
}

/** The facts of the file at `path`, if it is the remote file already. */
async function compare(
  transfer: Transfer,
  remote: Remote,
  path: string,
  { size, mtimeMs }: Stats,
  distrustsTime: boolean,
): Promise<{ size: number; sha256: string } | 'different' | 'unknown'> {
  if (remote.size !== null && remote.size !== size) return 'different'
  if (remote.longhaul?.record.state === 'receiving') return 'unknown'
  const promised = await promisedSha256(transfer.call, remote)
  // With no checksum to go by, the time that we gave the file when we saved it is the evidence, with samples.
  if (!promised) {
    if (distrustsTime || remote.size === null || remote.modified !== Math.round(mtimeMs)) return 'unknown'
    const isAlike = await samplesMatch(
      transfer,
      remote,
      path,
      size > 0 ? [{ start: 0, end: size }] : [],
    ).catch(() => undefined)
    if (!isAlike) return isAlike === false ? 'different' : 'unknown'
  }
  transfer.gauge.reset(size, size)
  transfer.gauge.verifying()
  const { sha256 } = await hashFile(path, size, transfer.call.signal)
  return sha256 === (promised ?? sha256) ? { size, sha256 } : 'different'
}

async function compareDecrypted(
  transfer: Transfer,
  remote: Remote,
  plain: Decrypting,
  path: string,
  { size }: Stats,
): ReturnType<typeof compare> {
  if (plain.size !== null && plain.size !== size) return 'different'
  const promised =
    remote.longhaul?.record.state === 'receiving' ? undefined : await promisedSha256(transfer.call, remote)
  if (!promised) return 'unknown'
  return (await plain.sha256Of(path, size)) === promised ? { size, sha256: promised } : 'different'
}

export function inTheWay(path: string): LocalFileError {
  return new LocalFileError(
    'in_the_way',
    path,
    `${quoted(path)} exists and is a different file. Use ${term('force')} to replace it, or ${term('output')} for another name.`,
  )
}
