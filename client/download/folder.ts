import { lstat, rmdir } from 'node:fs/promises'
import { basename, dirname, join, posix } from 'node:path'
import { renameFile } from '../../platform/durable.js'
import type { FileRecord } from '../../protocol/record.js'
import { quoted } from '../../protocol/text.js'
import { isWhole, whoAmI } from '../api/requests.js'
import { dropSuperseded, isOwn, senderOf } from '../api/versions.js'
import { explainLocal, LocalFileError, ServerError } from '../errors.js'
import type { Call } from '../http/call.js'
import { type FolderJob, filesByName, moveAll } from '../transfer/folder.js'
import type { DownloadFolderOptions, FolderResult } from '../types.js'
import { saveAs } from './file.js'
import { marked, SIDE_SUFFIXES, safeSegments, sideStem } from './local-names.js'
import { remoteOf } from './remote.js'
import { TargetFolder } from './target-folder.js'

/** Saves each file whose name starts with `prefix` under `output`, at the rest of its name. */
export async function downloadFolder(
  job: FolderJob,
  prefix: string,
  options: DownloadFolderOptions,
): Promise<FolderResult> {
  const root = job.call.settings.server
  const output = options.output ?? (prefix ? (safeSegments(prefix).at(-1) as string) : '.')
  const records = await chooseFiles(job.call, root, prefix, options.allOwners)
  if (records.length === 0) {
    throw new ServerError(
      404,
      'not_found',
      `No file's name starts with ${quoted(prefix)}. "longhaul ls" lists them.`,
    )
  }
  const folder = new TargetFolder(output)
  const alike = new Map<string, string[]>()
  const fold = (name: string): string => name.normalize().toLowerCase()
  // Folders keep their names, so a file that the disk would take for one gives way.
  for (const { name } of records) {
    for (
      let path = posix.dirname(name.slice(prefix.length));
      path !== posix.dirname(path);
      path = posix.dirname(path)
    )
      alike.set(fold(path), [...new Set([...(alike.get(fold(path)) ?? []), path])])
  }
  const files = []
  for (const record of records) {
    const rest = record.name.slice(prefix.length)
    const segments = await folder.segmentsOf(rest)
    const plain = segments.join('/')
    const folded = fold(plain)
    const others = alike.get(folded) ?? []
    alike.set(folded, [...others, plain])
    for (const other of others) {
      if (other === plain || !(await folder.confuses(other, plain))) continue
      segments.push(marked(segments.pop() as string, undefined, rest))
      break
    }
    const [name, size, isRenamed] = [record.name, record.size ?? 0, segments.join('/') !== rest]
    files.push({ name, size, record, segments, isRenamed, path: join(output, ...segments) })
  }
  // Where making names safe makes two alike, the one that was not changed has the path.
  const owners = new Map<string, string>()
  for (const { path, name, isRenamed } of files) if (!isRenamed || !owners.has(path)) owners.set(path, name)

  const moves = new Map<string, Promise<void>>()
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
    if (isRenamed) transfer.call.warn('renamed', `Saving ${quoted(name)} as ${quoted(path)}.`)
    await clearTheWay(transfer.call, output, segments, options.force ?? false, moves).catch(
      (error: unknown) => {
        throw explainLocal(error, 'write', path)
      },
    )
    const isShadowed = Object.values(SIDE_SUFFIXES).some((suffix) => owners.has(path + suffix))
    const destination = { path, stem: sideStem(path, isShadowed), force: options.force ?? false }
    return saveAs(transfer, remoteOf({ root, id: record.id, record }), destination)
  })
}

/** A folder is the caller's own. What others have put under its name is taken only with a word about it. */
async function chooseFiles(call: Call, root: URL, prefix: string, allOwners = false): Promise<FileRecord[]> {
  const user = await whoAmI(call, root)
  const files = await filesByName(call, root, prefix, user)
  const hasOwn = [...files.values()].some(({ owner }) => owner === user)
  const tell = (records: FileRecord[], say: (names: string) => void): void => {
    const more = records.length > 1 ? ` and ${records.length - 1} more` : ''
    if (records[0]) say(`${quoted(records[0].name)}${more}`)
  }
  const leftOut = hasOwn && !allOwners ? [...files.values()].filter(({ owner }) => owner !== user) : []
  for (const { name } of leftOut) files.delete(name)
  tell(leftOut, (names) =>
    call.warn('ignored', `Left out other users' files: ${names}. --all-owners takes them too.`),
  )
  tell(dropSuperseded(files, user), (names) =>
    call.warn('ignored', `Left out ${names}: a newer file or folder has taken that place.`),
  )
  const foreign = [...files.values()].filter((record) => !isOwn(record, user))
  for (const sender of new Set(foreign.map((record) => senderOf(record, user)))) {
    const theirs = foreign.filter((record) => senderOf(record, user) === sender)
    tell(theirs, (names) => call.warn('limited', `Taking files from ${sender}: ${names}.`))
  }
  return [...files.values()]
}

/** A link among the folders would lead outside the target. With `force`, a file and a folder give way to each other. */
async function clearTheWay(
  call: Call,
  output: string,
  segments: string[],
  force: boolean,
  moves: Map<string, Promise<void>>,
): Promise<void> {
  let path = output
  for (const [index, segment] of segments.entries()) {
    path = join(path, segment)
    const stats = await lstat(path).catch(() => undefined)
    const isFolderWanted = index < segments.length - 1
    if (!stats) return
    if (isFolderWanted && stats.isSymbolicLink())
      throw new LocalFileError(
        'in_the_way',
        path,
        `${quoted(path)} is a symbolic link, which is not followed.`,
      )
    if (stats.isDirectory() === isFolderWanted) continue
    const [is, needed] = isFolderWanted ? ['file', 'folder'] : ['folder', 'file']
    if (!force)
      throw new LocalFileError(
        'in_the_way',
        path,
        `${quoted(path)} is a ${is}, where a ${needed} is needed. Use --force to replace it.`,
      )
    // Several files may find the same thing in their way.
    if (!moves.has(path)) moves.set(path, moveAside(call, path))
    return moves.get(path)
  }
}

/** It may exist nowhere else, and what takes its place has not arrived yet. */
async function moveAside(call: Call, path: string): Promise<void> {
  await rmdir(path).catch(async () => {
    const aside = join(dirname(path), marked(basename(path), undefined, String(Date.now())))
    await renameFile(path, aside)
    call.warn('renamed', `Moved ${quoted(path)} to ${quoted(aside)}, to make way.`)
  })
}
