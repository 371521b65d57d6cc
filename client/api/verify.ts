/** Has the server read a stored file again, and compares a local copy with it. */
import { stat } from 'node:fs/promises'
import { differingBlocks } from '../../integrity/block-summer.js'
import type { FileRecord, VerificationLine } from '../../protocol/record.js'
import { quoted } from '../../protocol/text.js'
import { blockCount } from '../../protocol/wire.js'
import { explainLocal, IntegrityError, nameBlocks } from '../errors.js'
import type { Call } from '../http/call.js'
import { Setback } from '../http/retry.js'
import type { Gauge } from '../transfer/progress.js'
import { hashFile } from '../transfer/transfer.js'
import { type Found, lookUp } from './lookup.js'
import { awaitSha256, checkNotFailed, fetchSums, recordUrl } from './requests.js'

export async function verify(
  call: Call,
  gauge: Gauge,
  reference: string,
  localFile: string | undefined,
): Promise<FileRecord> {
  const file = await lookUp(call, reference)
  const sha256 = checkNotFailed(file.record).sha256 ?? (await awaitSha256(call, file))
  const record: FileRecord = { ...file.record, state: 'ready', sha256 }
  gauge.reset(0, record.size)
  gauge.verifying()
  await call.together([
    (own) => verifyStored(own, gauge, { ...file, record }),
    async (own) => localFile === undefined || verifyLocal(own, { ...file, record }, localFile),
  ])
  return record
}

async function verifyStored(call: Call, gauge: Gauge, file: Found): Promise<void> {
  let shown = 0
  const { sha256, damagedBlocks = [] } = await call.persist(async () => {
    const response = await call.send({ method: 'POST', url: recordUrl(file, '/verify'), root: file.root })
    let pending = ''
    for await (const chunk of response.chunks()) {
      const lines = (pending + chunk.toString()).split('\n')
      pending = lines.pop() as string
      for (const line of lines.map(parseLine)) {
        gauge.advance(line.checked - shown)
        shown = line.checked
        if (line.sha256) return line
      }
    }
    throw new Setback('The verification broke off.')
  })
  if (sha256 === file.record.sha256 && damagedBlocks.length === 0) return
  const where = damagedBlocks.length > 0 ? `in ${nameBlocks(damagedBlocks)}` : `with the SHA-256 ${sha256}`
  const message = `${quoted(file.record.name)} is damaged on the server, ${where}. It must be uploaded again.`
  throw new IntegrityError('block_damaged', message, damagedBlocks)
}

function parseLine(line: string): VerificationLine {
  try {
    return JSON.parse(line)
  } catch {
    throw new Setback('The report of the verification was damaged on the way.')
  }
}

async function verifyLocal(call: Call, file: Found, path: string): Promise<void> {
  const { name, offset: size, sha256 } = file.record
  const differs = `${quoted(path)} differs from ${quoted(name)} on the server`
  try {
    const localSize = (await stat(path)).size
    if (localSize !== size)
      throw new IntegrityError('digest_mismatch', `${differs}: it has ${localSize} bytes, not ${size}.`)
    const local = await hashFile(path, size, call.signal, { sums: true })
    if (local.sha256 === sha256) return
    const blocks = differingBlocks(await fetchSums(call, file, 0, blockCount(size)), local.sums)
    throw new IntegrityError(
      'digest_mismatch',
      `${differs}${blocks.length > 0 ? `, in ${nameBlocks(blocks)}` : ''}.`,
      blocks,
    )
  } catch (error) {
    throw explainLocal(error, 'read', path)
  }
}
