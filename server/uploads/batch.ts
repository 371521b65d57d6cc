/** Many small files at once. Each is admitted, hooked and counted like any other, and they share their flushes. */

import { crc32 } from 'node:zlib'
import { forEachLimited } from '../../platform/concurrency.js'
import { mapInTurns, yieldIfLong } from '../../platform/cooperate.js'
import { submissionOf } from '../../protocol/handover.js'
import type { Metadata } from '../../protocol/metadata.js'
import { isFinished, isNewer } from '../../protocol/names.js'
import { Problem } from '../../protocol/problems.js'
import type { EntryKind } from '../../protocol/tree.js'
import { LIMITS } from '../../protocol/wire.js'
import type { Store } from '../../storage/store.js'
import { nameOf, stateOf, type Upload, withChanges } from '../../storage/upload.js'
import { type Caller, mayCopy } from '../access/caller.js'
import type { Settings } from '../options.js'
import { type Admission, newId } from './admission.js'
import type { Finisher } from './finisher.js'
import type { Sender } from './inputs.js'
import { renew } from './renewal.js'
import { contentsOf, smallTwins } from './twins.js'

const HOOKS_AT_ONCE = 8
const VERSIONS_AT_ONCE = 100

export interface SmallFile {
  metadata: Metadata
  /** Undefined if it is to be taken from a twin. */
  content: Buffer | undefined
  size: number
  /** Of `content`, as the server has computed it. */
  sha256: string
  kind?: EntryKind
  /** Sending the same file again names the same upload, unless this differs. */
  salt?: string
}

interface Dependencies {
  settings: Settings
  store: Store
  admission: Admission
  finisher: Finisher
}

/** A hook may have given it another name than its sender did. */
export interface Stored {
  id: string
  name: string | undefined
}

export interface BatchOutcome {
  /** What each file has become, or why that file alone was refused. */
  outcomes: (Stored | Problem)[]
  /** How many of the bytes the sender had here already. */
  known: number
}

/** What would befall all the files is thrown. */
export async function createBatch(
  deps: Dependencies,
  sender: Sender,
  files: SmallFile[],
): Promise<BatchOutcome> {
  const { store } = deps
  const { user } = sender.caller
  const sought = files.filter(({ size }) => size >= LIMITS.shortestTwin)
  const twins = mayCopy(sender.caller)
    ? await smallTwins(
        store,
        user,
        sought.map(({ sha256 }) => sha256),
      )
    : await repeatsOf(store, sender.caller, sought)
  const needed = sought.flatMap(({ content, sha256 }) => (!content && twins.get(sha256)) || [])
  const contents = await contentsOf(store, user, needed)
  for (const file of sought) {
    const content = contents.get(file.sha256)
    if (content?.length === file.size) file.content ??= content
  }
  const known = sought.reduce(
    (sum, { sha256, size, content }) => sum + (content && twins.has(sha256) ? size : 0),
    0,
  )
  return { outcomes: await storeAll(deps, sender, files), known }
}

function idOf(caller: Caller, { metadata, sha256, kind, salt }: SmallFile): string {
  return newId(caller, JSON.stringify([metadata, sha256, kind, salt]))
}

/** A sender who may read nothing is still spared repeating the very same file, whose id they could work out anyway. */
async function repeatsOf(store: Store, caller: Caller, files: SmallFile[]): Promise<Map<string, string>> {
  const sha256s = new Map(
    await mapInTurns(files, (file): [string, string] => [idOf(caller, file), file.sha256]),
  )
  return new Map((await store.existing([...sha256s.keys()])).map((id) => [sha256s.get(id) as string, id]))
}

async function storeAll(
  { settings, store, admission, finisher }: Dependencies,
  sender: Sender,
  files: SmallFile[],
): Promise<(Stored | Problem)[]> {
  const unknown = new Problem('content_unknown', 'No file of yours has this content. Send it.')
  const { caller } = sender
  const outcomes: (string | Problem)[] = await mapInTurns(files, (file) => idOf(caller, file))
  const repeated = new Set(await store.existing(outcomes as string[]))
  const names = new Map<string, string>()
  const admitted = new Map<string, { upload: Upload; content: Buffer; sha256: string }>()
  await forEachLimited(
    files.entries(),
    HOOKS_AT_ONCE,
    async ([index, { metadata, content, sha256, kind }]) => {
      if (!content) {
        outcomes[index] = unknown
        return
      }
      await yieldIfLong()
      try {
        let id = outcomes[index] as string
        for (let isTaken = repeated.has(id); isTaken; isTaken = (await store.existing([id])).length > 0) {
          const stored = await store.get(id)
          // Another request is storing it at this moment, which the store will wait for.
          if (!stored) break
          const newer = await replacementOf(store, stored, content)
          if (newer === undefined && !(await renew(store, settings.expireFinished, stored))) break
          if (newer === undefined) return void names.set(id, nameOf(stored))
          id = newId(caller, `${id} ${newer}`)
          outcomes[index] = id
        }
        const size = content.length
        const upload = await admission.admit(sender, id, { metadata, size, kind })
        names.set(id, nameOf(upload))
        admitted.set(id, {
          upload: withChanges(upload, { offset: size, tailSum: crc32(content) }),
          content,
          sha256,
        })
      } catch (error) {
        if (!(error instanceof Problem) || error.code === 'unavailable') throw error
        outcomes[index] = error
      }
    },
  )
  const whole = [...admitted.values()]
  const uploads = whole.map(({ upload }) => upload)
  const refused =
    whole.length > 0
      ? await admission.withRoom(sender, uploads, (quotas) =>
          finisher.createMany(whole, quotas, sender.request),
        )
      : undefined
  return outcomes.map((outcome) =>
    outcome instanceof Problem
      ? outcome
      : (refused?.get(outcome) ?? { id: outcome, name: names.get(outcome) }),
  )
}

/** Undefined if the stored file is sound and nothing newer of its sender's has its place, so that it will do. */
async function replacementOf(store: Store, upload: Upload, content: Buffer): Promise<string | undefined> {
  if (upload.retired) return 'retired'
  const [stored] = await store.readMany([upload.id])
  if (stateOf(upload) !== 'ready' || !stored?.content.equals(content)) return 'failed'
  const name = nameOf(upload)
  // A file where one of its folders was has taken its place too, and so has a folder of its name.
  const folders = [...name.matchAll(/\//g)].map(({ index }) => ({ name: name.slice(0, index) }))
  for (const place of [{ name }, { prefix: `${name}/` }, ...folders.filter((folder) => folder.name)]) {
    const rivals = await store.summaries({
      ...place,
      owner: upload.owner,
      order: 'name',
      limit: VERSIONS_AT_ONCE,
    })
    // The oldest of them, so that a repeat finds the version that the first try made.
    const newer = rivals.findLast(
      (rival) => submissionOf(rival) === submissionOf(upload) && isFinished(rival) && isNewer(rival, upload),
    )
    if (newer) return newer.id
  }
  return undefined
}
