/** Downloads to a local file. Nothing appears under the final name until it is verified and on disk. */
import type { Stats } from 'node:fs'
import { stat } from 'node:fs/promises'
import { dirname, join, sep } from 'node:path'
import { makeDirectory } from '../../platform/durable.js'
import { unlessMissing } from '../../platform/system-error.js'
import { quoted } from '../../protocol/text.js'
import { explainLocal, LocalFileError, LonghaulError } from '../errors.js'
import { hashFile, type Transfer } from '../transfer.js'
import type { DownloadOptions, TransferResult } from '../types.js'
import { announce, promisedSha256, resultOf } from './content.js'
import { CannotContinue } from './fetch-span.js'
import { fillPart } from './fill-part.js'
import { safeSegments, sideStem } from './local-names.js'
import { PartFile } from './part-file.js'
import { findRemote, type Remote } from './remote.js'

const MOST_REPLACEMENTS = 3

export interface Destination {
  path: string
  /** What the `.part` file and its companions are named after. */
  stem: string
  force: boolean
}

export async function downloadFile(
  transfer: Transfer,
  reference: string,
  options: DownloadOptions,
): Promise<TransferResult> {
  const { call } = transfer
  const retrier = call.retrier()
  let destination: Destination | undefined
  for (let replacements = 0; ; ) {
    const remote = await findRemote(call, reference)
    announce(transfer, remote, options.sha256)
    destination ??= await destinationOf(transfer, remote, options)
    try {
      return await saveAs(transfer, remote, destination)
    } catch (error) {
      if (!(error instanceof CannotContinue)) throw error
      if (error.setback) await retrier.after(error.setback)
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

async function destinationOf(
  { call }: Transfer,
  remote: Remote,
  { output, force = false }: DownloadOptions,
): Promise<Destination> {
  const isFolder =
    !output ||
    output.endsWith('/') ||
    output.endsWith(sep) ||
    (await stat(output).catch(() => undefined))?.isDirectory()
  const name = safeSegments(remote.name).at(-1) as string
  const path = isFolder ? join(output ?? '', name) : output
  if (isFolder && name !== remote.name.split('/').at(-1))
    call.notice('renamed', `Saving ${quoted(remote.name)} as ${quoted(name)}.`)
  return { path, stem: sideStem(path), force }
}

export async function saveAs(
  transfer: Transfer,
  remote: Remote,
  { path, stem, force }: Destination,
): Promise<TransferResult> {
  const { signal } = transfer.call
  let part: PartFile | undefined
  try {
    const existing = await unlessMissing(stat(path))
    if (existing && !existing.isFile()) {
      throw new LocalFileError(
        'in_the_way',
        path,
        `${quoted(path)} is not a regular file. Choose another name with -o, or use "-o -".`,
      )
    }
    const likeness = existing && (await compare(transfer, remote, path, existing))
    if (typeof likeness === 'object') {
      await PartFile.tidy(stem).catch(() => {})
      return resultOf(transfer, remote, { ...likeness, resumedFrom: likeness.size, skipped: true, path })
    }
    if (likeness === 'different' && !force) throw inTheWay(path)

    await makeDirectory(dirname(path))
    part = await PartFile.open(stem)
    const filled = await fillPart(transfer, remote, part)
    const now = force ? undefined : await unlessMissing(stat(path))
    if (!now) await part.moveTo(path, remote.modified)
    else if (now.size === filled.size && (await hashFile(path, now.size, signal)).sha256 === filled.sha256)
      await part.remove()
    else throw inTheWay(path)
    return resultOf(transfer, remote, { ...filled, skipped: false, path })
  } catch (error) {
    throw explainLocal(error, 'write', path)
  } finally {
    await part?.close()
  }
}

/** The facts of the file at `path`, if it is the remote file already. */
async function compare(
  transfer: Transfer,
  remote: Remote,
  path: string,
  { size, mtimeMs }: Stats,
): Promise<{ size: number; sha256: string } | 'different' | 'unknown'> {
  if (remote.size !== null && remote.size !== size) return 'different'
  if (remote.longhaul?.record.state === 'receiving') return 'unknown'
  const promised = await promisedSha256(transfer, remote)
  // With no checksum to go by, the time that we gave the file when we saved it is the evidence.
  if (!promised && (remote.size === null || remote.modified !== Math.round(mtimeMs))) return 'unknown'
  transfer.gauge.reset(size, size)
  transfer.gauge.verifying()
  const { sha256 } = await hashFile(path, size, transfer.call.signal)
  return sha256 === (promised ?? sha256) ? { size, sha256 } : 'different'
}

function inTheWay(path: string): LocalFileError {
  return new LocalFileError(
    'in_the_way',
    path,
    `${quoted(path)} exists and is a different file. Use --force to replace it, or -o for another name.`,
  )
}
