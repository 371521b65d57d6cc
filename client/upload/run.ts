/**
 * The one way that a file goes up, from the command, the library and the page. What differs between a file, a pipe, an
 * encrypted file and a browser's Blob is in its `Source`.
 *
 * 1. Open: create the upload, or ask how far an earlier run has brought it. If the server has a twin, that is all.
 * 2. Send the rest, and meanwhile check that what earlier runs sent is of the same content.
 * 3. Prove: compare both ends' SHA-256s, and withdraw the server's copy if they differ.
 */
import type { Metadata } from '../../protocol/metadata.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { blockOf } from '../../protocol/wire.js'
import { awaitSha256, fetchSums } from '../api/requests.js'
import { hasStatus, IntegrityError } from '../errors.js'
import type { Call } from '../http/call.js'
import { resolveUrl, withoutPassword } from '../http/urls.js'
import type { Pool } from '../pool/pool.js'
import type { Gauge } from '../transfer/progress.js'
import type { Feed } from './attempt.js'
import { SendLoop } from './send-loop.js'
import type { Payload, TusServer, UploadStatus } from './tus-server.js'

/** How many blocks are compared at a time when checking what earlier runs sent. */
const CHECK_STEP = 256

/** What the server has is of another version of the file. */
export class SentDiffers extends Error {}

/** Which uploads on the server are this file's. How far they have come is the server's to say. */
export interface Plan {
  key: string
  /** One upload for the whole file. Only a server that takes no pieces gets one for each connection. A stream has no `end`. */
  parts: { start: number; end: number | null; url?: string }[]
  /** The parts were whole, and may have been consumed by the join. */
  isJoining?: boolean
}

/** One of a plan's uploads, as the run found it. */
export interface Part {
  start: number
  status: UploadStatus
}

export interface Source {
  metadata: Metadata
  /** Bytes that travel with the creation. */
  opening?: Payload
  /** Set if the content is unchanged since it was last hashed. */
  knownSha256?: string
  /** Hears where the uploads stand, before anything is sent. `call` ends once all has been. */
  begin?(call: Call, parts: Part[], resumedFrom: number): Promise<void>
  /** Throws unless what earlier runs sent is of this content. */
  check?(call: Call, part: Part): Promise<void>
  /** It must hold its last byte back until `checked`, so that a mix of two versions is never whole. */
  feed(call: Call, part: Part, checked: Promise<void>): Feed
  beforeJoin?(): Promise<void>
  sha256(): Promise<string>
  /** The server's SHA-256 is missing, or differs. If the source may be at fault, this throws, and the server's copy stays. */
  blame?(isDifferent: boolean): Promise<void>
}

export interface Uploaded {
  url: URL
  size: number
  sha256: string
  resumedFrom: number
}

export interface Job {
  call: Call
  pool: Pool
  target: TusServer
  name: string
  gauge: Pick<Gauge, 'reset' | 'verifying'>
  onUrl?: (url: string) => void
}

/** `save` is called whenever `plan` has changed. */
export async function runUpload(
  job: Job,
  source: Source,
  plan: Plan,
  save?: () => Promise<void>,
): Promise<Uploaded> {
  const { call, pool, gauge, target, name, onUrl } = job
  const size = plan.parts.at(-1)?.end ?? null
  const isNew = plan.parts.some((part) => !part.url)
  const parts = plan.isJoining ? [] : await open(job, source, plan)
  let whole = parts.length === 1 ? parts[0]?.status : undefined
  if (whole && source.knownSha256 && whole.sha256 === source.knownSha256) {
    onUrl?.(withoutPassword(whole.url))
    gauge.reset(whole.offset, size)
    return { url: whole.url, size: whole.offset, sha256: source.knownSha256, resumedFrom: 0 }
  }
  if (isNew) await save?.()
  const reached = plan.isJoining ? (size as number) : parts.reduce((sum, part) => sum + part.status.offset, 0)
  const resumedFrom = source.opening ? 0 : reached
  if (resumedFrom > 0)
    call.notice(
      'resuming',
      `Resuming ${quoted(name)} at ${formatSize(resumedFrom)} of ${formatSize(size ?? 0)}.`,
    )
  if (whole) onUrl?.(withoutPassword(whole.url))
  gauge.reset(reached, size)
  const isLimited = whole && whole.offset !== size && (!whole.window || target.chunkSize)
  if (isLimited && (pool.chosenSize ?? 1) > 1)
    call.notice('limited', `${whyOneConnection(target)}; using one.`)

  const child = call.child()
  try {
    await source.begin?.(child.call, parts, resumedFrom)
    let checked!: Promise<void>
    const check = (own: Call): Promise<void> => {
      checked = checkAll(own, source, parts)
      return checked
    }
    const send = async (own: Call, part: Part): Promise<void> => {
      const status = await new SendLoop(own, pool, target, part.status, source.feed(own, part, checked)).run()
      if (whole) whole = status
    }
    await call.together([check, ...parts.map((part) => (own: Call) => send(own, part))])
  } finally {
    child.end()
  }
  whole ??= await join(job, source, plan, save)
  const sent = size ?? whole.offset
  gauge.reset(sent, sent)
  return { url: whole.url, size: sent, sha256: await prove(job, source, whole), resumedFrom }
}

async function open(
  { call, target }: Job,
  { metadata, opening, knownSha256: twin }: Source,
  plan: Plan,
): Promise<Part[]> {
  // A hook's receiver may judge a part by its name. A declared SHA-256 is the whole file's.
  const { sha256: _sha256, ...ofPart } = metadata
  const form = plan.parts.length > 1 ? { metadata: ofPart, concat: 'partial' } : { metadata, opening, twin }
  const parts: Part[] = []
  await call.together(
    plan.parts.map((part, index) => async (own) => {
      const size = part.end === null ? null : part.end - part.start
      const created = part.url
        ? undefined
        : await target.create(own, { key: `${plan.key}-${index}`, size, ...form })
      part.url ??= withoutPassword((created as UploadStatus).url)
      const url = resolveUrl(part.url, target.endpoint)
      const isKnown = created && (created.offset === 0 || opening || (twin && created.sha256 === twin))
      const status = isKnown ? created : await own.persist(() => target.inspect(own, url))
      if (status.size !== size) throw new SentDiffers()
      parts[index] = { start: part.start, status }
    }),
  )
  return parts
}

function whyOneConnection({ root, chunkSize }: TusServer): string {
  if (!root) return 'Only a Longhaul server takes several connections'
  return chunkSize
    ? 'Requests of a fixed size need one connection'
    : 'This server is too old to take that over several connections'
}

async function checkAll(call: Call, source: Source, parts: Part[]): Promise<void> {
  for (const part of parts) if (part.status.offset > 0) await source.check?.(call, part)
}

async function join(job: Job, source: Source, plan: Plan, save?: () => Promise<void>): Promise<UploadStatus> {
  await source.beforeJoin?.()
  plan.isJoining = true
  await save?.()
  const concat = `final;${plan.parts.map((part) => new URL(part.url as string).pathname.split('/').at(-1)).join(' ')}`
  const joined = await job.target.create(job.call, { key: plan.key, metadata: source.metadata, concat })
  job.onUrl?.(withoutPassword(joined.url))
  return joined
}

/** Returns the SHA-256. A server's copy that has another is deleted, so that a wrong file does not stay under the name. */
async function prove(
  { call, gauge, target, name }: Job,
  source: Source,
  whole: UploadStatus,
): Promise<string> {
  gauge.verifying()
  const address = target.addressOf(whole.url)
  const [ours, told] = await Promise.all([
    source.sha256(),
    address && (whole.sha256 ?? awaitSha256(call, address)),
  ])
  // Asked twice before anything is deleted, since an answer can be damaged too.
  const theirs = address && told !== ours ? await awaitSha256(call, address) : told
  if (theirs === ours) return ours
  await source.blame?.(theirs !== undefined)
  if (theirs === undefined) {
    const reason = `${whole.url.origin} is not a Longhaul server and reports no checksum`
    call.warn('unverified', `${quoted(name)} was sent whole, but could not be verified: ${reason}.`)
    return ours
  }
  await target.abandon(call, whole.url)
  const message = `The server's copy of ${quoted(name)} has the SHA-256 ${theirs}, not ${ours}, and was withdrawn. Send it again.`
  throw new IntegrityError('digest_mismatch', message)
}

export interface OwnSums {
  /** Of the bytes between the last whole block and `offset`. */
  tail(offset: number): Promise<number | undefined>
  blocks(first: number, end: number): Promise<number[]>
}

/** For a source's `check`: compares the server's checksums with its own. False if the server has none to compare. */
export async function compareSums(
  call: Call,
  target: TusServer,
  status: UploadStatus,
  own: OwnSums,
): Promise<boolean> {
  const { url, offset, tailSum } = status
  const address = target.addressOf(url)
  if (!address) return false
  if (tailSum !== undefined && tailSum !== (await own.tail(offset))) throw new SentDiffers()
  for (let first = 0; first < blockOf(offset); first += CHECK_STEP) {
    const end = Math.min(blockOf(offset), first + CHECK_STEP)
    // An upload that the server adopted has no checksums yet.
    const asking = fetchSums(call, address, first, end).catch((error: unknown) => {
      if (!hasStatus(error, 409)) throw error
    })
    const [theirs, ours] = await Promise.all([asking, own.blocks(first, end)])
    if (!theirs) return false
    if (String(theirs) !== String(ours)) throw new SentDiffers()
  }
  return true
}
