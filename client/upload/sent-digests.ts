import { resolve } from 'node:path'
import { sha256Of } from '../../platform/checksums.js'
import { BLOCK_SIZE } from '../../protocol/wire.js'
import { SENT_DIGESTS, SUSPECTS } from '../remembered.js'
import type { SourceFile } from './source-file.js'

/** Lets a file that has not changed since it was last sent go again without being read. */
export interface SentDigests {
  find(file: SourceFile): Promise<string | undefined>
  keep(file: SourceFile, sha256: string): Promise<void>
}

export function sentDigestsIn(stateDir: string): SentDigests {
  const keyOf = async ({ path, identity }: SourceFile): Promise<string> =>
    sha256Of(JSON.stringify([resolve(path), identity, (await SUSPECTS.read(stateDir)).get(identity)])).slice(
      0,
      32,
    )
  const isEligible = (file: SourceFile): boolean => file.size >= BLOCK_SIZE && !file.isYoung
  return {
    find: async (file) =>
      isEligible(file) && !file.isDistrusted
        ? (await SENT_DIGESTS.read(stateDir)).get(await keyOf(file))
        : undefined,
    async keep(file, sha256) {
      if (isEligible(file) && !(await file.wasTouched().catch(() => true)))
        await SENT_DIGESTS.add(stateDir, new Map([[await keyOf(file), sha256]]))
    },
  }
}
