import { stat } from 'node:fs/promises'
import { LonghaulError, unlessGone } from '../../client/errors.js'
import { isUrl } from '../../client/http/urls.js'
import type { FileRecord, VerifyFolderOptions } from '../../client/index.js'
import { AGE_SUFFIX, isEncrypted } from '../../protocol/age.js'
import { formatSize, quoted } from '../../protocol/text.js'
import {
  ALL_OWNERS,
  AS_OF,
  CLIENT_OPTIONS,
  type Connected,
  DECRYPT_OPTIONS,
  decryptOptions,
  SELECTION_OPTIONS,
  withClient,
} from '../client-options.js'
import { defineCommand } from '../command.js'
import { EXIT, Outcome } from '../exit-codes.js'
import { countFiles } from '../summaries.js'

export const verifyCommand = defineCommand({
  name: 'verify',
  operands: '<file-or-folder> [local]',
  about: 'Have the server read a stored file or folder again and check it, and compare a local copy',
  options: {
    ...SELECTION_OPTIONS,
    allOwners: ALL_OWNERS,
    asOf: AS_OF,
    ...DECRYPT_OPTIONS,
    ...CLIENT_OPTIONS,
  },
  examples: [
    'longhaul verify film.mov',
    'longhaul verify film.mov ./film.mov',
    'longhaul verify photos/ ~/photos',
    'longhaul verify footage/ ~/footage --identity key.txt',
  ],
  run: (invocation) =>
    withClient(invocation, async (connected): Promise<number> => {
      const { operands, options, typed } = invocation
      const [file = '', localFile] = operands
      const { exclude, links, allOwners, asOf } = options
      const withKeys = async (areUsed: boolean): Promise<Connected> => {
        const common = { ...connected.common, ...(areUsed && (await decryptOptions(options))), asOf }
        return { ...connected, common }
      }
      const isTyped = typed.has('identity') || typed.has('passphraseFile')
      // A key in the environment is there for other commands too, so it is used only where it is needed.
      const isAtHand = !isTyped && (options.identity !== undefined || options.passphraseFile !== undefined)
      const given = await withKeys(isTyped)
      if ((await given.client.folderName(file, given.common)) === undefined)
        return verifyFile(
          isAtHand && (await needsKey(given, file, localFile)) ? await withKeys(true) : given,
          file,
          localFile,
        )
      const chosen = { localFolder: localFile, exclude, links, allOwners }
      return verifyFolder(given, file, chosen).catch(async (error: unknown) => {
        if (!isAtHand || !(error instanceof LonghaulError && error.code === 'key_needed')) throw error
        return verifyFolder(await withKeys(true), file, chosen)
      })
    }),
})

/** Whether the name's newest file is an encrypted one, or the local file is the plain copy of one. */
async function needsKey({ client, common }: Connected, file: string, localFile?: string): Promise<boolean> {
  const find = (name: string): Promise<FileRecord | undefined> => client.info(name, common).catch(unlessGone)
  const sealed = isEncrypted(file) || isUrl(file) ? undefined : await find(file + AGE_SUFFIX)
  const stored = await find(file)
  if (sealed) return !stored || sealed.createdAt >= stored.createdAt
  if (localFile === undefined || !stored || !isEncrypted(stored.name)) return false
  return (await stat(localFile).catch(() => undefined))?.size !== stored.size
}

async function verifyFile(
  { client, terminal, common }: Connected,
  file: string,
  localFile?: string,
): Promise<number> {
  const { id, name, size, sha256 } = await client.verify(file, { ...common, localFile })
  const local = localFile === undefined ? '' : `, and ${localFile} is identical`
  terminal.result({ id, name, size, sha256, verified: true }, `${name} is intact${local}: SHA-256 ${sha256}`)
  return EXIT.done
}

async function verifyFolder(
  { client, terminal, common }: Connected,
  folder: string,
  options: VerifyFolderOptions,
): Promise<number> {
  const outcome = new Outcome()
  let differences = 0
  let isDamaged = false
  const { verified, files, size } = await client.verifyFolder(folder, {
    ...common,
    ...options,
    keepResults: false,
    onDifference: (difference) => {
      differences++
      isDamaged ||= difference.kind === 'damaged'
      terminal.result(difference, `${difference.kind} ${difference.path}`)
    },
    onFailure: (failure) => {
      outcome.add(failure.error)
      terminal.onFailure(failure)
    },
  })
  const local = options.localFolder === undefined ? '' : `, and ${options.localFolder} is identical`
  if (verified)
    terminal.result(
      { name: folder, files, size, verified },
      `${folder} is intact${local}: ${countFiles(files)} (${formatSize(size)})`,
    )
  if (isDamaged) terminal.say('The next upload of the folder mends the damaged files.')
  if (differences === 0) return outcome.code
  terminal.error(
    `${quoted(folder)} did not verify: ${differences} ${differences === 1 ? 'difference' : 'differences'}.`,
  )
  return EXIT.integrity
}
