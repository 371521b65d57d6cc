import { basename, join, sep } from 'node:path'
import { pipeline } from 'node:stream/promises'
import {
  explainLocal,
  hasStatus,
  IntegrityError,
  LonghaulError,
  UnavailableError,
  UsageError,
} from '../../client/errors.js'
import { isUrl, withSlashes } from '../../client/http/urls.js'
import type { FileRecord, TransferResult } from '../../client/index.js'
import { unambiguous } from '../../platform/paths.js'
import { AGE_SUFFIX, isEncrypted, plainName } from '../../protocol/age.js'
import { quoted } from '../../protocol/text.js'
import {
  ALL_OWNERS,
  AS_OF,
  type Connected,
  DECRYPT_OPTIONS,
  decryptOptions,
  FOLDER_OPTIONS,
  folderOptions,
  TRANSFER_OPTIONS,
  withClient,
} from '../client-options.js'
import { defineCommand } from '../command.js'
import { Outcome } from '../exit-codes.js'
import { withoutExcluded } from '../operands.js'
import { readFirstLine } from '../secret-files.js'
import { standardOutput } from '../standard-streams.js'
import { summariseFile, summariseFolder } from '../summaries.js'
import * as values from '../values.js'

export const downloadCommand = defineCommand({
  name: 'download',
  operands: '<files...>',
  about: 'Download URLs, ids, names, folders, links or submissions. Run it again to resume',
  options: {
    output: {
      about: 'Where to save it; - is standard output',
      value: 'path',
      short: '-o',
      parse: values.filled,
      standard: 'its own name',
      isPerRun: true,
    },
    force: {
      about: 'Replace a different file that is in the way, and let --delete empty any folder',
      isPerRun: true,
    },
    allOwners: ALL_OWNERS,
    sha256: {
      about: 'Fail unless the file has this SHA-256',
      value: 'hex',
      parse: values.sha256,
      isPerRun: true,
    },
    passwordFile: {
      about: "A share link's password is on the first line of this file",
      value: 'file',
      parse: values.filled,
      isPerRun: true,
    },
    asOf: AS_OF,
    ...DECRYPT_OPTIONS,
    ...FOLDER_OPTIONS,
    ...TRANSFER_OPTIONS,
  },
  examples: [
    'longhaul download film.mov',
    'longhaul download photos/ -o restored',
    'longhaul download photos/ --as-of 2031-01-28 -o tuesday',
    'longhaul download submission:9c41d07be2a3f5683f2a9c0d5e7b',
    'longhaul download footage/ --identity key.txt',
    'longhaul download project.tar -o - | tar x',
    'longhaul download https://example.com/big.iso --connections 4',
  ],
  async run(invocation): Promise<number> {
    const { operands, options } = invocation
    const { force, allOwners, sha256, asOf, checksum } = options
    const output = options.output && (await unambiguous(options.output))
    const isSeveral = operands.length > 1
    if ((isSeveral || operands.some(endsInSlash)) && (output === '-' || sha256))
      throw new UsageError('"-o -" and --sha256 fit one file, not a folder or several.')
    if (output === '-' && invocation.typed.has('json'))
      throw new UsageError('--json and "-o -" both need standard output.')
    const secrets = {
      password: await readFirstLine('--password-file', options.passwordFile),
      ...(await decryptOptions(options)),
    }
    return withClient(invocation, async (plain) => {
      const connected = { ...plain, common: { ...plain.common, ...secrets, asOf, checksum } }
      const { client, terminal, common } = connected
      const outcome = new Outcome()
      const forFolder = folderOptions(terminal, options, outcome)
      const onFile = options.dryRun
        ? undefined
        : (saved: TransferResult): void => terminal.oneOfMany(saved, saved.path ?? '')
      const places = new Set<string>()
      const claim = (place: string): void => {
        if (places.has(place))
          throw new UsageError(
            `Two of these would be saved as ${quoted(place)}. Download them one by one, with -o.`,
          )
        places.add(place)
      }
      const hasKey = secrets.identities !== undefined || secrets.passphrase !== undefined
      const describe = async (
        file: string,
      ): Promise<Pick<FileRecord, 'name' | 'size' | 'damaged' | 'failure'>> => {
        if (isUrl(file)) return { name: file, size: 0 }
        const first = hasKey && !isEncrypted(file) ? file + AGE_SUFFIX : file
        return client
          .info(first, common)
          .catch((error: unknown) =>
            first !== file && hasStatus(error, 404) ? client.info(file, common) : Promise.reject(error),
          )
      }
      const fetchOne = async (file: string): Promise<void> => {
        // A link to a folder is also a ZIP, for whoever asks for one file.
        const isOneFile =
          output === '-' ||
          sha256 !== undefined ||
          (isUrl(file) && !isSeveral && /\.zip$/i.test(output ?? ''))
        const folder = isOneFile ? undefined : await client.folderName(file, common)
        if (folder !== undefined) {
          if (isSeveral && options.delete && folder === '.')
            throw new UsageError('--delete needs a folder with a name. Download "/" by itself, with -o.')
          const target = isSeveral ? { parent: output } : { output }
          claim(folder)
          const report = await client.downloadFolder(file, {
            ...common,
            ...forFolder(),
            ...target,
            force,
            allOwners,
            onFile,
          })
          return terminal.say(summariseFolder('Downloaded', report, options.dryRun))
        }
        if (options.dryRun) {
          const { name, size, damaged, failure = '' } = await describe(file)
          if (damaged) throw new IntegrityError('upload_damaged', failure)
          return forFolder().onChange?.({ action: 'download', name, size: size ?? 0 })
        }
        if (output === '-') return toStandardOutput(connected, file, sha256)
        // With --force, the second of two files with one name would replace the first.
        if (isSeveral && force) {
          const { name } = await describe(file)
          claim(basename(hasKey ? plainName(name) : name))
        }
        const result = await client.download(file, {
          ...common,
          output: isSeveral && output ? join(output, sep) : output,
          force,
          sha256,
        })
        terminal.say(summariseFile('Downloaded', result))
        terminal.result(result, result.path ?? '')
      }
      const pathsToMatch = async (file: string): Promise<string[]> => {
        if (isUrl(file)) return []
        const end = (await client.folderName(file, common)) === undefined ? '' : '/'
        const name = (hasKey ? plainName(file) : file).replace(/\/+$/, '')
        return name ? [name + end, basename(name) + end] : []
      }
      for (const file of await withoutExcluded(
        [...new Set(operands)],
        options.exclude,
        terminal,
        pathsToMatch,
      )) {
        await fetchOne(file).catch((error: unknown) => {
          if (!isSeveral || !(error instanceof LonghaulError) || error instanceof UnavailableError)
            throw error
          terminal.error(error)
          outcome.add(error)
        })
      }
      return outcome.code
    })
  },
})

function endsInSlash(file: string): boolean {
  return withSlashes(file).endsWith('/') && !isUrl(file)
}

async function toStandardOutput(
  { client, terminal, common }: Connected,
  file: string,
  sha256: string | undefined,
): Promise<void> {
  let summary = ''
  const onResult = (result: TransferResult): void => {
    summary = summariseFile('Downloaded', result)
  }
  await pipeline(client.createReadStream(file, { ...common, sha256, onResult }), standardOutput()).catch(
    (error: unknown) => {
      throw explainLocal(error, 'write', 'standard output')
    },
  )
  terminal.say(summary)
}
