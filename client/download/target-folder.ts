import { lstat, mkdir, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { makeDirectory } from '../../platform/durable.js'
import { safeSegments, scratchStem } from '../../platform/local-names.js'
import { unlessMissing } from '../../platform/system-error.js'

/** What the disk under a folder makes of names. It is asked, by a trial file, only when a name gives cause. */
export class TargetFolder {
  readonly #trials = new Map<string, Promise<boolean>>()

  /** A folder that `isReadOnly` gets no trial, and is taken to keep every name as it is. */
  constructor(
    private readonly path: string,
    private readonly isReadOnly = false,
  ) {}

  /** Like `safeSegments`, but by Windows' rules where the disk has them, as exFAT and SMB do. */
  async segmentsOf(name: string): Promise<string[]> {
    const segments = safeSegments(name)
    for (const [index, segment] of segments.entries()) {
      const awkward = [...new Set(segment.match(/[<>:"\\|?*]|[. ]$/g))].sort().reverse().join('')
      if (awkward && !(await this.#finds(awkward, awkward)) && (await this.#finds('a', 'a')))
        segments[index] = safeSegments(segment, 'win32')[0] as string
    }
    return segments
  }

  async confusesNames(): Promise<boolean> {
    return (await this.#finds('a', 'A')) || this.#finds('\u00e9', 'e\u0301')
  }

  /** Whether two different names lead to one file here. Each disk has a table of its own, so it is asked about these very two. */
  async confuses(one: string, other: string): Promise<boolean> {
    if (!(await this.confusesNames())) return false
    const trial = join(this.path, `${scratchStem()}-0.tmp`)
    try {
      await mkdir(trial)
      await writeFile(join(trial, one), '', { flag: 'wx' })
      return (await unlessMissing(lstat(join(trial, other)))) !== undefined
    } catch {
      // Taking them for one overwrites and deletes nothing.
      return true
    } finally {
      await rm(trial, { recursive: true, force: true }).catch(() => {})
    }
  }

  /** Whether a file whose name ends in `written` can be made, and then found by `sought`. */
  #finds(written: string, sought: string): Promise<boolean> {
    const run = async (): Promise<boolean> => {
      if (this.isReadOnly) return written === sought
      const stem = join(this.path, scratchStem())
      await makeDirectory(this.path)
      await writeFile(stem + written, '', { flag: 'wx' })
      await lstat(stem + sought).finally(() => rm(stem + written, { force: true }))
      return true
    }
    const key = `${written}/${sought}`
    if (!this.#trials.has(key))
      this.#trials.set(
        key,
        run().catch(() => false),
      )
    return this.#trials.get(key) as Promise<boolean>
  }
}
