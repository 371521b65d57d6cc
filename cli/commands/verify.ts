import { LonghaulError } from '../../client/errors.js'
import type { DecryptOptions, VerifyFolderOptions } from '../../client/index.js'
import { isEncrypted } from '../../protocol/age.js'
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
      const verifyWith = (keys?: DecryptOptions): Promise<number> => {
        const common = { ...connected.common, ...keys, asOf }
        return verify({ ...connected, common }, file, { localFolder: localFile, exclude, links, allOwners })
      }
      const hasKey = options.identity !== undefined || options.passphraseFile !== undefined
      const isPlainCopy = isEncrypted(file) && localFile !== undefined && !isEncrypted(localFile)
      if (!hasKey || typed.has('identity') || typed.has('passphraseFile') || isPlainCopy)
        return verifyWith(await decryptOptions(options))
      // A key in the environment is there for other commands too, so it is used only where it proves to be needed.
      return verifyWith().catch(async (error: unknown) => {
        const needsKey = error instanceof LonghaulError && ['key_needed', 'not_found'].includes(error.code)
        if (!needsKey || (localFile === undefined && file.endsWith('/'))) throw error
        return verifyWith(await decryptOptions(options))
      })
    }),
})

async function verify(connected: Connected, file: string, options: VerifyFolderOptions): Promise<number> {
  const { client, terminal, common } = connected
  if ((await client.folderName(file, common)) !== undefined) return verifyFolder(connected, file, options)
  const localFile = options.localFolder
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
