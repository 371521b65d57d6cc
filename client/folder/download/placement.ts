/** Where a folder's files go on this disk, and what stands in their way. */

import { lstat, readdir, rmdir } from 'node:fs/promises'
import { basename, dirname, join, relative, sep } from 'node:path'
import { renameFile } from '../../../platform/durable.js'
import { withHashSuffix } from '../../../platform/local-names.js'
import { quoted } from '../../../protocol/text.js'
import { TargetFolder } from '../../download/target-folder.js'
import { LocalFileError } from '../../errors.js'
import type { Call } from '../../http/call.js'
import { term } from '../../terms.js'
import type { DownloadFolderOptions } from '../../types.js'
import type { IsExcluded } from '../exclusions.js'
import { localTree } from '../local-tree.js'
import { fold } from './spelling.js'

/** Most paths have nothing that any disk objects to. */
const AWKWARD = /[\p{Cc}<>:"\\|?*]|[. ]$|^(con|prn|aux|nul|com|lpt)|^.{64}/isu
/** With this many names in one folder, asking the disk once is cheaper than remembering them. */
const MOST_REMEMBERED = 10_000

export class Placement {
  /** What was moved to make way, by its path. */
  readonly displaced = new Map<string, string>()
  readonly disk: TargetFolder
  /** The folders of the last path. `alike` has the names in each, by what they fold to. */
  readonly #levels: { name: string; placed: string; alike: Map<string, string[]> }[] = []
  /** The segments of the last path that had nothing awkward. */
  #plain: string[] = []
  #mayConfuse = true

  constructor(
    private readonly root: string,
    private readonly isExcluded: IsExcluded,
    private readonly options: DownloadFolderOptions,
  ) {
    this.disk = new TargetFolder(root, options.dryRun)
  }

  /** The path within the root, changed as far as the disk needs. Paths must come in order. */
  async place(path: string): Promise<string> {
    if (path === '') return path
    const levels = this.#levels
    let segments = path.split('/').filter(Boolean)
    const isAwkward = (name: string, depth: number): boolean =>
      this.#plain[depth] !== name && AWKWARD.test(name)
    if (segments.length === 0 || segments.some(isAwkward)) segments = await this.disk.segmentsOf(path)
    else this.#plain = [...segments]
    for (const [depth, name] of this.#mayConfuse ? segments.entries() : []) {
      const level = levels[depth]
      if (level?.name !== name) {
        const alike = level?.alike ?? new Map<string, string[]>()
        const others = alike.get(fold(name)) ?? []
        let isConfused = false
        for (const other of others) isConfused ||= other !== name && (await this.disk.confuses(other, name))
        if (!isConfused) alike.set(fold(name), [...others, name])
        levels.splice(depth, levels.length, { name, placed: isConfused ? withHashSuffix(name) : name, alike })
        if (alike.size === MOST_REMEMBERED) this.#mayConfuse = await this.disk.confusesNames()
      }
      segments[depth] = levels[depth]?.placed as string
    }
    return segments.join('/') + (path.endsWith('/') ? '/' : '')
  }

  /** The first thing along `path` that is of the wrong kind. A link among the folders would lead outside the root. */
  async obstacleTo(
    path: string,
    kind: 'file' | 'folder' | 'link',
  ): Promise<{ path: string; is: string; needed: string } | undefined> {
    const segments = path.split('/').filter(Boolean)
    for (let depth = 1; depth <= segments.length; depth++) {
      const partial = segments.slice(0, depth).join('/')
      const stats = await lstat(join(this.root, partial)).catch(() => undefined)
      if (!stats) return undefined
      const is = stats.isDirectory() ? 'folder' : stats.isSymbolicLink() ? 'link' : 'file'
      const needed = depth < segments.length ? 'folder' : kind
      if (is !== needed) return { path: partial, is, needed }
    }
    return undefined
  }

  /** With `force`, things give way to each other; a link gives way to a folder only where links are carried. */
  async clearTheWay(call: Call, path: string, kind: 'file' | 'folder' | 'link'): Promise<void> {
    const { force, links, dryRun } = this.options
    const obstacle = await this.obstacleTo(path, kind)
    if (!obstacle) return
    const { is, needed } = obstacle
    const full = join(this.root, obstacle.path)
    if (is === 'link' && needed === 'folder' && !(force && links))
      throw new LocalFileError(
        'in_the_way',
        full,
        `${quoted(full)} is a symbolic link, which is not followed.`,
      )
    if (!force)
      throw new LocalFileError(
        'in_the_way',
        full,
        `${quoted(full)} is a ${is}, where a ${needed} is needed. Use ${term('force')} to replace it.`,
      )
    const spelled = await this.#spelledOnDisk(obstacle.path)
    if (await this.holdsExcluded(is === 'folder' ? `${spelled}/` : spelled))
      throw new LocalFileError(
        'in_the_way',
        full,
        `${quoted(full)} is a ${is}, where a ${needed} is needed, and ${term('exclude')} protects it. Move it away yourself.`,
      )
    if (dryRun && is !== 'folder') this.displaced.set(obstacle.path, full)
    if (dryRun) return
    // It may exist nowhere else, and what takes its place has not arrived yet.
    await rmdir(full).catch(async () => {
      const moved = join(dirname(full), withHashSuffix(basename(full), undefined, String(Date.now())))
      await renameFile(full, moved)
      this.displaced.set(obstacle.path, moved)
      call.warn('renamed', `Moved ${quoted(full)} to ${quoted(moved)}, to make way.`)
    })
  }

  /** Throws if the disk takes `file` for an excluded one of another spelling, which the walk has not seen. */
  async spareExcluded(file: string): Promise<void> {
    if (!this.options.exclude?.length || !(await lstat(file).catch(() => undefined))) return
    const path = await this.#spelledOnDisk(relative(this.root, file).split(sep).join('/'))
    if (!this.isExcluded(path)) return
    const message = `${quoted(file)} would replace ${quoted(path)} on this disk, and ${term('exclude')} protects that. Move it away yourself.`
    throw new LocalFileError('in_the_way', file, message)
  }

  async holdsExcluded(path: string): Promise<boolean> {
    if (this.isExcluded(path)) return true
    if (!path.endsWith('/') || !this.options.exclude?.length) return false
    for await (const page of localTree(join(this.root, path), () => false, false))
      if (page.some((entry) => this.isExcluded(path + entry.path))) return true
    return false
  }

  /** A path that exists, as the walk and the patterns know it. */
  async #spelledOnDisk(given: string): Promise<string> {
    if (!this.options.exclude?.length) return given
    let path = ''
    for (const segment of given.split('/')) {
      const names = await readdir(join(this.root, path)).catch((): string[] => [])
      const name = names.includes(segment) ? segment : names.find((other) => fold(other) === fold(segment))
      path += (path && '/') + (name ?? segment)
    }
    return path
  }
}
