/**
 * Opens a submission, or continues one. Paths do not tell whether this is a rerun: every camera's card is mounted at the
 * same place. So a sample of the files is remembered, and a run that still has half of them continues their submission.
 */
import { readdir, readFile, stat } from 'node:fs/promises'
import { basename, join, resolve } from 'node:path'
import { sha256Of } from '../../../platform/checksums.js'
import { makeDirectory, replaceFile } from '../../../platform/durable.js'
import type { Announcement } from '../../api/handover.js'
import { explainLocal } from '../../errors.js'
import type { Call } from '../../http/call.js'
import { withoutPassword } from '../../http/urls.js'
import type { SubmissionOptions, UploadSource } from '../../types.js'
import { cannotKeep, newKey } from '../../upload/checkpoint.js'
import { exclusionsOf } from '../exclusions.js'
import { localTree } from '../local-tree.js'

const VERSION = 1
const SAMPLE = 32

interface Remembered {
  key: string
  from?: string
  /** The lowest hashes of its files' names, sizes and times. */
  sample: string[]
}

export async function prepareSubmission(
  call: Call,
  sources: UploadSource[],
  options: SubmissionOptions,
): Promise<{ key: string; announcement: Announcement }> {
  const { from, message } = options
  const { stateDir, server } = call.settings
  const directory = join(stateDir, 'submissions', sha256Of(withoutPassword(server)).slice(0, 32))
  const known = (await readAll(directory)).filter((one) => !from || !one.from || one.from === from)
  const sought = new Set(known.flatMap(({ sample }) => sample))
  const found = new Set<string>()
  const announcement: Announcement = { from, message, files: 0, size: 0 }
  const sample: string[] = []
  for await (const { name, size, modified } of filesIn(sources, options)) {
    call.signal.throwIfAborted()
    announcement.files++
    announcement.size = size === null || announcement.size === null ? null : announcement.size + size
    if (size === null) continue
    const hash = sha256Of(JSON.stringify([name, size, modified])).slice(0, 16)
    if (sought.has(hash)) found.add(hash)
    if (sample.push(hash) === 2 * SAMPLE) sample.sort().splice(SAMPLE)
  }
  const likeness = (one: Remembered): number =>
    one.sample.filter((hash) => found.has(hash)).length / one.sample.length
  const [earlier] = known.filter((one) => likeness(one) >= 0.5).sort((a, b) => likeness(b) - likeness(a))
  const key = earlier?.key ?? newKey()
  const remembered: Remembered = { key, from: from ?? earlier?.from, sample: sample.sort().slice(0, SAMPLE) }
  if (sample.length > 0)
    await makeDirectory(directory, 0o700)
      .then(() =>
        replaceFile(
          join(directory, `${sha256Of(key).slice(0, 32)}.json`),
          JSON.stringify({ version: VERSION, ...remembered }),
          { mode: 0o600 },
        ),
      )
      .catch((error: unknown) => cannotKeep(call, error))
  return { key, announcement }
}

/** A stream has no size. What cannot be read is left to the upload to report, unless nothing can. */
async function* filesIn(
  sources: UploadSource[],
  { exclude, links = false }: SubmissionOptions,
): AsyncGenerator<{ name: string; size: number | null; modified?: number }> {
  const failures: unknown[] = []
  for (const source of sources) {
    if (typeof source !== 'string') {
      yield { name: '', size: null }
      continue
    }
    const name = basename(resolve(source))
    const stats = await stat(source).catch(
      (error: unknown) => void failures.push(explainLocal(error, 'read', source)),
    )
    if (!stats) continue
    if (!stats.isDirectory())
      yield { name, size: stats.isFile() ? stats.size : null, modified: stats.mtimeMs }
    else
      for await (const page of localTree(source, exclusionsOf(exclude), links))
        for (const { path, kind, size, modified } of page)
          if (kind === 'file' || kind === 'unreadable') yield { name: `${name}/${path}`, size, modified }
  }
  if (failures.length > 0 && failures.length === sources.length) throw failures[0]
}

async function readAll(directory: string): Promise<Remembered[]> {
  const all: Remembered[] = []
  for (const name of await readdir(directory).catch(() => [])) {
    const one = await readFile(join(directory, name), 'utf8')
      .then(JSON.parse)
      .catch(() => undefined)
    if (one?.version === VERSION && typeof one.key === 'string' && Array.isArray(one.sample)) all.push(one)
  }
  return all
}
