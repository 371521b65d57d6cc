import { lstat } from 'node:fs/promises'
import { join } from 'node:path'
import { quoted } from '../../protocol/text.js'
import { isWhole } from '../api.js'
import { LocalFileError, ServerError } from '../errors.js'
import { type FolderJob, moveAll, newestByName } from '../folder.js'
import type { DownloadFolderOptions, FolderResult } from '../types.js'
import { saveAs } from './file.js'
import { SIDE_SUFFIXES, safeSegments, sideStem } from './local-names.js'
import { remoteOf } from './remote.js'

/** Saves each file whose name starts with `prefix` under `output`, at the rest of its name. */
export async function downloadFolder(
  job: FolderJob,
  prefix: string,
  options: DownloadFolderOptions,
): Promise<FolderResult> {
  const root = job.call.settings.server
  const output = options.output ?? (prefix ? (safeSegments(prefix).at(-1) as string) : '.')
  const records = [...(await newestByName(job.call, root, prefix, () => true)).values()]
  if (records.length === 0) {
    throw new ServerError(
      404,
      'not_found',
      `No file's name starts with ${quoted(prefix)}. "longhaul ls" lists them.`,
    )
  }
  const files = records.map((record) => {
    const segments = safeSegments(record.name.slice(prefix.length))
    const isRenamed = segments.join('/') !== record.name.slice(prefix.length)
    return {
      name: record.name,
      size: record.size ?? 0,
      record,
      segments,
      isRenamed,
      path: join(output, ...segments),
    }
  })
  // Where making names safe makes two alike, the one that was not changed has the path.
  const owners = new Map<string, string>()
  for (const { path, name, isRenamed } of files) if (!isRenamed || !owners.has(path)) owners.set(path, name)

  return moveAll(job, files, async ({ name, record, segments, isRenamed, path }, transfer) => {
    if (!isWhole(record) && !record.failure) {
      throw new ServerError(
        409,
        'not_finished',
        `${quoted(name)} is not finished. Run this again later, or download it by name to follow it.`,
      )
    }
    if (owners.get(path) !== name) {
      throw new LocalFileError(
        'in_the_way',
        path,
        `${quoted(name)} would replace another file of the folder. Download it by its id, ${record.id}.`,
      )
    }
    if (isRenamed) transfer.call.notice('renamed', `Saving ${quoted(name)} as ${quoted(path)}.`)
    await refuseLinks(output, segments.slice(0, -1))
    const isShadowed = Object.values(SIDE_SUFFIXES).some((suffix) => owners.has(path + suffix))
    const destination = { path, stem: sideStem(path, isShadowed), force: options.force ?? false }
    return saveAs(transfer, remoteOf({ root, id: record.id, record }), destination)
  })
}

/** A link among the folders would lead outside the target. */
async function refuseLinks(output: string, folders: string[]): Promise<void> {
  let path = output
  for (const folder of folders) {
    path = join(path, folder)
    if ((await lstat(path).catch(() => undefined))?.isSymbolicLink()) {
      throw new LocalFileError(
        'in_the_way',
        path,
        `${quoted(path)} is a symbolic link, which is not followed.`,
      )
    }
  }
}
