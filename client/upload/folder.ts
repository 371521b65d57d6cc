import { lstat, readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { forEachLimited } from '../../platform/concurrency.js'
import type { FileRecord } from '../../protocol/record.js'
import { quoted } from '../../protocol/text.js'
import { contentUrl, whoAmI } from '../api/requests.js'
import { dropSuperseded, isOwn } from '../api/versions.js'
import { explainLocal, hasStatus, LocalFileError } from '../errors.js'
import { type FolderJob, filesByName, moveAll, reportFailure } from '../transfer/folder.js'
import { hashFile } from '../transfer/transfer.js'
import type { FolderResult } from '../types.js'
import { uploadFile } from './file.js'
import { metadataFor, resultOf, type UploadJob } from './job.js'
import type { Target } from './target.js'

interface LocalFile {
  path: string
  name: string
  size: number
}

/** `prefix` goes before each file's relative path to make its name. */
export async function uploadFolder(
  job: FolderJob,
  target: Target,
  folder: string,
  prefix: string,
  metadata?: Record<string, string>,
): Promise<FolderResult> {
  const files: LocalFile[] = []
  await walk(job, folder, prefix, files).catch((error: unknown) => {
    throw explainLocal(error, 'read', folder)
  })
  files.sort((a, b) => (a.name < b.name ? -1 : 1))
  const stored = await alreadyStored(job, target, prefix)
  return moveAll(job, files, async ({ path, name, size }, transfer) => {
    const upload: UploadJob = { ...transfer, target, name, metadata: metadataFor(name, metadata) }
    const twin = stored.get(name)
    // A file that cannot be hashed is reported by the attempt to upload it.
    const local =
      twin?.size === size
        ? await hashFile(path, size, transfer.call.signal).catch(() => undefined)
        : undefined
    if (!target.root || !twin || twin.sha256 !== local?.sha256) return uploadFile(upload, path)
    const url = contentUrl({ root: target.root, id: twin.id })
    return { ...resultOf(upload, url, { size, sha256: local.sha256, resumedFrom: size }), skipped: true }
  })
}

async function walk(job: FolderJob, folder: string, prefix: string, files: LocalFile[]): Promise<void> {
  job.call.signal.throwIfAborted()
  const entries = await readdir(folder, { withFileTypes: true })
  const visit = async (entry: (typeof entries)[number]): Promise<void> => {
    const path = join(folder, entry.name)
    const name = prefix + entry.name
    try {
      if (entry.isDirectory()) await walk(job, path, `${name}/`, files)
      else if (entry.isFile()) files.push({ path, name, size: (await lstat(path)).size })
      else {
        job.result.ignored.push(path)
        const kind = entry.isSymbolicLink()
          ? 'a symbolic link, which is not followed'
          : 'neither a file nor a folder'
        job.call.warn('ignored', `Left out ${quoted(path)}: it is ${kind}.`)
      }
    } catch (error) {
      const message = `Cannot read ${quoted(path)}: its name is not UTF-8. Rename it.`
      const isMisnamed = entry.name.includes('\ufffd')
      reportFailure(
        job,
        name,
        isMisnamed ? new LocalFileError('unreadable', path, message) : explainLocal(error, 'read', path),
      )
    }
  }
  await forEachLimited(
    entries.filter((entry) => !entry.isDirectory()),
    8,
    visit,
  )
  for (const entry of entries) if (entry.isDirectory()) await visit(entry)
}

/** The caller's own files only: an admin sees other people's too, and they may delete them. */
async function alreadyStored(
  { call }: FolderJob,
  { root }: Target,
  prefix: string,
): Promise<Map<string, FileRecord>> {
  if (!root) return new Map()
  try {
    const user = await whoAmI(call, root)
    const files = await filesByName(call, root, prefix, user)
    dropSuperseded(files, user)
    return new Map([...files].filter(([, record]) => isOwn(record, user)))
  } catch (error) {
    if (!hasStatus(error, 403)) throw error
    call.notice('limited', 'This token or link cannot list files, so none is skipped as already there.')
    return new Map()
  }
}
