/** The operator's folder. People work in it, so nothing there is trusted to be what the server left. */

import { createHash } from 'node:crypto'
import type { BigIntStats } from 'node:fs'
import { access, constants, link, lstat, mkdir, realpath, rm } from 'node:fs/promises'
import { join, relative } from 'node:path'
import { makeDirectory, renameFile, syncDirectory } from '../../platform/durable.js'
import { safeSegments, withHashSuffix } from '../../platform/local-names.js'
import { codeOf, unlessMissing } from '../../platform/system-error.js'
import { isNewer } from '../../protocol/names.js'
import { messageOf, quoted } from '../../protocol/text.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { nameOf, type Upload } from '../../storage/upload.js'
import type { Logger } from '../options.js'
import { copyOut, hashFile } from './copy.js'

const COLLECTION = 'delivered'
const UNOWNED = '_unowned'
const MOST_TRIES = 20
/** How file systems refuse a name. */
const BAD_NAME = ['ENAMETOOLONG', 'EINVAL', 'EILSEQ']

/** A file that the server put at a path. */
interface Placed {
  inode: string
  sha256: string
  createdAt: number
  sequence?: number
  /** Its owner, and its invitation. */
  sender: string
}

export function isTooDeep(name: string): boolean {
  return safeSegments(name).length > LIMITS.deliveredDepth + 1
}

export class DeliveryFolder {
  /** Two versions of one name go one after the other. */
  readonly #last = new Map<string, Promise<unknown>>()

  private constructor(
    private readonly root: string,
    private readonly store: Store,
  ) {}

  static async open(given: string, store: Store, logger: Logger): Promise<DeliveryFolder> {
    try {
      if (!(await statsOf(given)))
        logger.warn(
          {},
          `Making a NEW folder to deliver to, ${quoted(given)}. If you expected one there, stop, and check that its disk is mounted.`,
        )
      await makeDirectory(given)
      await access(given, constants.W_OK)
      return new DeliveryFolder(await realpath(given), store)
    } catch (error) {
      throw new Error(`Cannot deliver to ${quoted(given)}: ${messageOf(error)}.`, { cause: error })
    }
  }

  /** Returns where the file is, whole and on disk. It is safe to repeat. */
  place(upload: Upload, signal: AbortSignal): Promise<string> {
    const owner = folderOf(upload.owner)
    const name = nameOf(upload)
    const segments = [owner, ...safeSegments(name)]
    const plainest = withHashSuffix(safeSegments(name, 'win32').at(-1) as string, 100, name)
    const place = (): Promise<string> =>
      this.#placeAt(isTooDeep(name) ? [owner, plainest] : segments, upload, signal).catch(
        (error: unknown) => {
          if (!BAD_NAME.includes(codeOf(error) ?? '')) throw error
          return this.#placeAt([owner, plainest], upload, signal)
        },
      )
    const key = segments.join('/').normalize().toLowerCase()
    const placing = (this.#last.get(key) ?? Promise.resolve()).then(place, place)
    this.#last.set(key, placing)
    return placing.finally(() => this.#last.get(key) === placing && this.#last.delete(key))
  }

  async #placeAt(segments: string[], upload: Upload, signal: AbortSignal): Promise<string> {
    signal.throwIfAborted()
    if (upload.kind) return this.#makeFolders(segments)
    const folder = await this.#makeFolders(segments.slice(0, -1))
    // Named for the upload, so that the next try clears away what a crash left.
    const scratch = join(folder, `.longhaul-${keyOf(upload.id)}.tmp`)
    let copy: Placed | undefined
    try {
      for (const name of namesFor(segments.at(-1) as string, upload.id)) {
        const path = join(folder, name)
        const key = keyOf(relative(this.root, path))
        const [there, history = []] = await Promise.all([
          statsOf(path),
          this.store.registry.get<Placed[]>(COLLECTION, key),
        ])
        const existing = there && (await this.#judge(path, there, history, upload, signal))
        if (existing === 'same') return await syncDirectory(folder).then(() => path)
        if (there && !existing) continue
        copy ??= await this.#copy(upload, scratch, signal)
        // Both are noted before the change, so that either is known after a crash.
        await this.store.registry.put(COLLECTION, key, existing ? [existing, copy] : [copy])
        if (!(await moveIn(scratch, path, there))) continue
        await syncDirectory(folder)
        return path
      }
      throw new Error(`Every name for it in ${quoted(folder)} is taken.`)
    } finally {
      await rm(scratch, { force: true })
    }
  }

  /** Returns `same` if this file is there already, and the note of the one there if that may go: the same sender's, and unedited. */
  async #judge(
    path: string,
    there: BigIntStats,
    history: Placed[],
    upload: Upload,
    signal: AbortSignal,
  ): Promise<'same' | Placed | undefined> {
    const ours = history.findLast(({ inode }) => inode === String(there.ino))
    if (!there.isFile() || !(ours || Number(there.size) === upload.size)) return undefined
    const sha256 = await hashFile(path, Number(there.size), signal).catch(() => signal.throwIfAborted())
    if (sha256 === upload.sha256) return 'same'
    return ours &&
      ours.sha256 === sha256 &&
      ours.sender === senderOf(upload) &&
      !isNewer({ ...ours, id: upload.id }, upload)
      ? ours
      : undefined
  }

  async #copy(upload: Upload, scratch: string, signal: AbortSignal): Promise<Placed> {
    await copyOut(this.store, upload, scratch, signal)
    const { ino } = await lstat(scratch, { bigint: true })
    return {
      inode: String(ino),
      sha256: upload.sha256 as string,
      createdAt: upload.createdAt,
      sequence: upload.sequence,
      sender: senderOf(upload),
    }
  }

  /** It follows no symbolic link. Where a link or a file is in the way, the folder gets a suffix. */
  async #makeFolders(segments: string[]): Promise<string> {
    let folder = this.root
    // It is not made again: it may be a share that is not mounted just now.
    if (!(await statsOf(folder))) throw new Error(`${quoted(folder)} is gone. Make it or mount it again.`)
    for (const segment of segments) folder = await makeFolderIn(folder, segment)
    return folder
  }
}

async function makeFolderIn(parent: string, segment: string): Promise<string> {
  for (const name of namesFor(segment, segment)) {
    const path = join(parent, name)
    if (!(await statsOf(path))) {
      await mkdir(path).catch((error: unknown) => codeOf(error) === 'EEXIST' || Promise.reject(error))
      await syncDirectory(parent)
    }
    if ((await statsOf(path))?.isDirectory()) return path
  }
  throw new Error(`Every name for the folder ${quoted(segment)} in ${quoted(parent)} is taken.`)
}

/** False if something else has come to be at `path` since `before` was seen there. */
async function moveIn(scratch: string, path: string, before: BigIntStats | undefined): Promise<boolean> {
  // A link never replaces anything. Where the file system has none, a look just before the rename has to do.
  const failure = before
    ? 'replacing'
    : await link(scratch, path).then(
        () => undefined,
        (error: unknown) => codeOf(error) ?? 'failed',
      )
  if (!failure) return true
  const now = await statsOf(path)
  if (now && (now.ino !== before?.ino || now.ctimeNs !== before.ctimeNs)) return false
  await renameFile(scratch, path)
  return true
}

function* namesFor(name: string, identity: string): Generator<string> {
  yield name
  for (let count = 1; count < MOST_TRIES; count++)
    yield withHashSuffix(name, undefined, `${identity} ${count}`)
}

/** A host app may call its users anything. */
function folderOf(owner: string | null): string {
  if (owner === null) return UNOWNED
  const safe = safeSegments(owner).join('_')
  return safe === owner && !/^[._]|~/.test(owner)
    ? owner
    : withHashSuffix(safe.replace(/^\./, '_'), undefined, owner)
}

/** Many people may hold one invitation, so each file that comes through it counts as another sender's. */
function senderOf({ owner, invitation, id }: Upload): string {
  return JSON.stringify(invitation ? [owner, invitation, id] : [owner, invitation])
}

function statsOf(path: string): Promise<BigIntStats | undefined> {
  return unlessMissing(lstat(path, { bigint: true }))
}

function keyOf(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 32)
}
