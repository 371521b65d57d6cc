import type { VerifyFolderOptions } from '../../client/index.js'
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
    withClient(invocation, async (plain): Promise<number> => {
      const keys = await decryptOptions(invocation.options)
      const connected = { ...plain, common: { ...plain.common, ...keys, asOf: invocation.options.asOf } }
      const { client, terminal, common } = connected
      const [file = '', localFile] = invocation.operands
      if ((await client.folderName(file, common)) !== undefined) {
        const { exclude, links, allOwners } = invocation.options
        return verifyFolder(connected, file, { localFolder: localFile, exclude, links, allOwners })
      }
      const { id, name, size, sha256 } = await client.verify(file, { ...common, localFile })
      const local = localFile === undefined ? '' : `, and ${localFile} is identical`
      terminal.result(
        { id, name, size, sha256, verified: true },
        `${name} is intact${local}: SHA-256 ${sha256}`,
      )
      return EXIT.done
    }),
})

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
