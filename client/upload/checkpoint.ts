import { randomBytes } from 'node:crypto'
import { readFile, rm } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { sha256Of } from '../../platform/checksums.js'
import { makeDirectory, replaceFile } from '../../platform/durable.js'
import { LockHeldError, lockProcess, type ProcessLock } from '../../platform/process-lock.js'
import { messageOf, printable, quoted } from '../../protocol/text.js'
import { LocalFileError } from '../errors.js'
import type { Call } from '../http/call.js'
import { withoutPassword } from '../http/urls.js'
import type { Plan } from './run.js'

const VERSION = 1

/** With what the file was when it was made. */
export interface FilePlan extends Plan {
  size: number
  identity: string
  modified: number
  /** The file's, if it was hashed beforehand to look for a twin. */
  sha256?: string
  /** The server was Longhaul, whatever answers at its address now. */
  isLonghaul?: boolean
}

export function newKey(): string {
  return randomBytes(24).toString('base64url')
}

/** What lets the same command resume an upload. While it is open, no other process sends that file there. */
export class UploadCheckpoint {
  private constructor(
    private readonly path?: string,
    private readonly lock?: ProcessLock,
    public plan?: FilePlan,
  ) {}

  static async open(
    call: Call,
    endpoint: URL,
    file: string,
    name: string,
    isEncrypted = false,
  ): Promise<UploadCheckpoint> {
    const directory = join(call.settings.stateDir, 'uploads')
    const stem = join(
      directory,
      sha256Of(
        JSON.stringify([withoutPassword(endpoint), resolve(file), name, ...(isEncrypted ? ['age'] : [])]),
      ).slice(0, 32),
    )
    try {
      await makeDirectory(directory, 0o700)
      const lock = await lockProcess(`${stem}.lock`)
      return new UploadCheckpoint(`${stem}.json`, lock, await readPlan(`${stem}.json`))
    } catch (error) {
      if (error instanceof LockHeldError) {
        throw new LocalFileError(
          'locked',
          file,
          `${quoted(file)} is already being uploaded there, by ${error.message}.`,
        )
      }
      cannotKeep(call, error)
      return new UploadCheckpoint()
    }
  }

  /** Forgets an encrypted upload, unless another process is sending it. */
  static async dropKey(call: Call, endpoint: URL, file: string, name: string): Promise<void> {
    const checkpoint = await UploadCheckpoint.open(call, endpoint, file, name, true).catch(() => undefined)
    await checkpoint?.clear().finally(() => checkpoint.close())
  }

  /** Where an encrypted upload's key belongs. It goes when the plan does. */
  get keyPath(): string | undefined {
    return this.path?.replace(/json$/, 'key')
  }

  async save(call: Call, plan: FilePlan): Promise<void> {
    this.plan = plan
    if (!this.path) return
    await replaceFile(this.path, JSON.stringify({ version: VERSION, ...plan }), {
      mode: 0o600,
      confirm: async () => this.lock?.confirm(),
    }).catch((error: unknown) => cannotKeep(call, error))
  }

  async clear(): Promise<void> {
    this.plan = undefined
    if (!this.path || this.lock?.lost.aborted) return
    for (const path of [this.keyPath as string, this.path]) await rm(path, { force: true })
  }

  async close(): Promise<void> {
    await this.lock?.release()
  }
}

export function cannotKeep(call: Call, error: unknown): undefined {
  const way = 'Set LONGHAUL_STATE_DIR to a writable folder.'
  call.notice(
    'limited',
    `Cannot keep a checkpoint (${printable(messageOf(error))}), so a later run will start over. ${way}`,
  )
}

async function readPlan(path: string): Promise<FilePlan | undefined> {
  try {
    const { version, ...plan } = JSON.parse(await readFile(path, 'utf8'))
    return version === VERSION && typeof plan.key === 'string' && plan.parts.length > 0 ? plan : undefined
  } catch {
    return undefined
  }
}
