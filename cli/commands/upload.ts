import { createReadStream } from 'node:fs'
import { stat } from 'node:fs/promises'
import { basename } from 'node:path'
import { explainLocal, LocalFileError, UsageError } from '../../client/errors.js'
import type { TransferResult, UploadFolderOptions, UploadSource } from '../../client/index.js'
import { storedName } from '../../client/keys.js'
import { freeChunks } from '../../platform/tuning/free-chunks.js'
import {
  type Connected,
  FOLDER_OPTIONS,
  folderOptions,
  TRANSFER_OPTIONS,
  withClient,
} from '../client-options.js'
import { refuseCollisions } from '../collisions.js'
import { defineCommand } from '../command.js'
import { Outcome } from '../exit-codes.js'
import { readFirstLine, readRecipients } from '../secret-files.js'
import { standardInput } from '../standard-streams.js'
import { summariseFile, summariseFolder } from '../summaries.js'
import * as values from '../values.js'

export const uploadCommand = defineCommand({
  name: 'upload',
  operands: '<paths...>',
  about: 'Upload files, folders or standard input (-), and print their URLs. Run it again to resume',
  options: {
    name: {
      about: 'The name to store it under; needed for standard input',
      value: 'name',
      parse: values.filled,
      isPerRun: true,
    },
    endpoint: {
      about: 'The creation URL of another tus server, to upload there',
      value: 'url',
      parse: values.address,
      isSecret: true,
    },
    chunkSize: {
      about: 'Send exactly this much in each request, for a tus server with a minimum or a fixed size',
      value: 'size',
      parse: values.positiveSize,
      standard: 'adapts to the link',
    },
    encryptTo: {
      about: 'Encrypt to this age public key, or to those in this file; may be repeated',
      value: 'recipient',
      parse: values.filled,
      separator: '\n',
      isSecret: true,
    },
    passphraseFile: {
      about: 'Encrypt with the passphrase on the first line of this file',
      value: 'file',
      parse: values.filled,
    },
    stateDir: {
      about: 'Where upload checkpoints are kept',
      value: 'path',
      parse: values.filled,
      standard: '~/.local/state/longhaul',
    },
    ...FOLDER_OPTIONS,
    ...TRANSFER_OPTIONS,
  },
  examples: [
    'longhaul upload film.mov',
    'longhaul upload photos/ --server https://files.example.com',
    "longhaul upload project/ --exclude node_modules --exclude '*.log' --delete",
    'tar c project | longhaul upload - --name project.tar',
    'longhaul upload footage/ --encrypt-to recipients.txt',
    'longhaul upload disk.img --connections 4 --limit-rate 50M',
  ],
  async run(invocation): Promise<number> {
    const { operands: paths, options } = invocation
    if (options.name !== undefined && paths.length > 1)
      throw new UsageError('--name fits one file or folder, not several.')
    if (paths.includes('-') && options.name === undefined)
      throw new UsageError('Standard input needs a name: add --name NAME.')
    if (paths.includes('-') && [options.passphraseFile, ...(options.encryptTo ?? [])].includes('-'))
      throw new UsageError('Standard input cannot be both the file and its key.')
    await refuseCollisions(paths, options.delete)
    const keys = {
      encryptTo: await readRecipients(options.encryptTo),
      passphrase: await readFirstLine('--passphrase-file', options.passphraseFile),
    }
    return withClient(invocation, async (connected) => {
      const outcome = new Outcome()
      const { name, endpoint, chunkSize } = options
      const chosen = {
        name,
        endpoint,
        chunkSize,
        ...keys,
        ...folderOptions(connected.terminal, options, outcome),
      }
      for (const path of paths) {
        await uploadOne(connected, path, chosen).catch((error: unknown) => {
          if (!(error instanceof LocalFileError)) throw error
          connected.terminal.error(error)
          outcome.add(error)
        })
      }
      return outcome.code
    })
  },
})

async function uploadOne(
  { client, terminal, common }: Connected,
  path: string,
  options: UploadFolderOptions,
): Promise<void> {
  const stats =
    path === '-'
      ? undefined
      : await stat(path).catch((error: unknown) => Promise.reject(explainLocal(error, 'read', path)))
  if (stats?.isDirectory()) {
    const onFile = options.dryRun
      ? undefined
      : (file: TransferResult): void => terminal.oneOfMany(file, file.url)
    return terminal.say(
      summariseFolder(
        'Uploaded',
        await client.uploadFolder(path, { ...common, ...options, onFile }),
        options.dryRun,
      ),
    )
  }
  if (options.dryRun)
    return options.onChange?.({
      action: 'upload',
      name: storedName(basename(path), options) as string,
      size: stats?.size ?? 0,
    })
  // A named pipe or a device has no length to go by, so it is sent like standard input.
  const source: UploadSource = stats?.isFile()
    ? path
    : freedAfterUse(stats ? createReadStream(path) : standardInput(), stats ? path : 'standard input')
  const result = await client.upload(source, {
    ...common,
    ...options,
    name: storedName(basename(path), options),
    onUrl: (url) => terminal.say(`Uploading to ${url}`),
  })
  terminal.say(summariseFile('Uploaded', result))
  terminal.result(result, result.url)
}

/** The client has copied each chunk by the time it asks for the next. */
async function* freedAfterUse(stream: AsyncIterable<Buffer>, path: string): AsyncGenerator<Buffer> {
  try {
    for await (const chunk of stream) {
      yield chunk
      freeChunks([chunk])
    }
  } catch (error) {
    throw explainLocal(error, 'read', path)
  }
}
