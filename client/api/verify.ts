/** Has the server read a stored file again, and compares a local copy with it. */

import { stat } from 'node:fs/promises'
import { differingBlocks } from '../../integrity/block-summer.js'
import { identityOf } from '../../platform/file-facts.js'
import { isEncrypted } from '../../protocol/age.js'
import type { FileRecord, VerificationLine } from '../../protocol/record.js'
import { quoted } from '../../protocol/text.js'
import { blockCount } from '../../protocol/wire.js'
import type { Decrypt } from '../download/decrypting.js'
import { encryptedName, remoteOf } from '../download/remote.js'
import { promisedSha256 } from '../download/run.js'
import { explainLocal, IntegrityError, nameBlocks } from '../errors.js'
import type { Call } from '../http/call.js'
import { TransientError } from '../http/retry.js'
import { SUSPECTS, type Suspects, suspect } from '../remembered.js'
import { term } from '../terms.js'
import type { Gauge } from '../transfer/progress.js'
import { hashFile, type Transfer } from '../transfer/transfer.js'
import { type Found, lookUp } from './lookup.js'
import {
  awaitSha256,
  checkNotFailed,
  type FileAddress,
  fetchRecord,
  fetchSums,
  recordUrl,
} from './requests.js'

/** With `decrypt`, the local file is compared with the stored one's plain content. */
export async function verify(
  transfer: Transfer,
  reference: string,
  localFile?: string,
  decrypt?: Decrypt,
): Promise<FileRecord> {
  const { call, gauge } = transfer
  const found = await lookUp(call, decrypt ? await encryptedName(call, reference) : reference)
  // A damaged file is read again too, since it may have been put right.
  const { failure: _failure, damaged, ...known } = found.record
  const sha256 =
    (damaged && known.sha256) || (checkNotFailed(found.record).sha256 ?? (await awaitSha256(call, found)))
  const file: Found = { ...found, record: { ...known, state: 'ready', sha256 } }
  gauge.reset(0, known.size)
  gauge.verifying()
  await call.together([
    (own) => verifyStored(own, gauge, file),
    async (own) => localFile === undefined || decrypt || verifyLocal(own, file, localFile),
  ])
  if (decrypt && !(await compareDecrypted(transfer, file, localFile, decrypt))) {
    await noteDifferent(call, localFile as string)
    const message = `${quoted(localFile as string)} differs from the plain content of ${quoted(known.name)}.`
    throw new IntegrityError('digest_mismatch', message)
  }
  return file.record
}

/**
 * Whether a local file is a stored one's plain content. It fetches only the start of that, and makes the age file of the
 * local one again. Without a local file it only shows that the key fits.
 */
export async function compareDecrypted(
  transfer: Transfer,
  address: FileAddress,
  path: string | undefined,
  decrypt: Decrypt,
): Promise<boolean> {
  const remote = remoteOf({ ...address, record: await fetchRecord(transfer.call, address) })
  const plain = await decrypt(transfer, remote)
  try {
    if (path === undefined) return true
    const { size } = await stat(path)
    return (
      plain.size === size &&
      (await plain.sha256Of(path, size)) === (await promisedSha256(transfer.call, remote))
    )
  } catch (error) {
    throw explainLocal(error, 'read', path ?? '')
  } finally {
    await plain.close()
  }
}

async function noteDifferent({ settings }: Call, path: string): Promise<void> {
  const found: Suspects = new Map()
  suspect(found, identityOf(await stat(path, { bigint: true })))
  await SUSPECTS.add(settings.stateDir, found)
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
    throw new TransientError('The verification broke off.')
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
    throw new TransientError('The report of the verification was damaged on the way.')
  }
}

async function verifyLocal(call: Call, file: Found, path: string): Promise<void> {
  const { name, offset: size, sha256 } = file.record
  const differs = `${quoted(path)} differs from ${quoted(name)} on the server`
  const pointer =
    isEncrypted(name) && !isEncrypted(path)
      ? ` That is encrypted: give ${term('identities')} or ${term('passphrase')}.`
      : ''
  try {
    const localSize = (await stat(path)).size
    if (localSize !== size)
      throw new IntegrityError(
        'digest_mismatch',
        `${differs}: it has ${localSize} bytes, not ${size}.${pointer}`,
      )
    const local = await hashFile(path, size, call.signal, { sums: true })
    if (local.sha256 === sha256) return
    await noteDifferent(call, path)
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
