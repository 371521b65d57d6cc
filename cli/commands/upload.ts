import { createReadStream } from 'node:fs'
import { stat } from 'node:fs/promises'
import { basename, isAbsolute, normalize, resolve, sep } from 'node:path'
import { explainLocal, LocalFileError, UsageError } from '../../client/errors.js'
import { isInvitation } from '../../client/http/urls.js'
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
import { EXIT, Outcome } from '../exit-codes.js'
import { withoutExcluded } from '../operands.js'
import { readFirstLine, readNewSecret, readRecipients } from '../secret-files.js'
import { standardInput } from '../standard-streams.js'
import { summariseFile, summariseFolder } from '../summaries.js'
import * as values from '../values.js'

const MINUTE = 60_000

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
      refusesEmpty: true,
    },
    passphraseFile: {
      about: 'Encrypt with the passphrase on the first line of this file',
      value: 'file',
      parse: values.filled,
      refusesEmpty: true,
    },
    from: {
      about: 'Through an invitation: your name, for whoever made it',
      value: 'name',
      parse: values.filled,
      isPerRun: true,
    },
    message: {
      about: 'Through an invitation: a note for whoever made it',
      value: 'text',
      parse: values.filled,
      isPerRun: true,
    },
    passwordFile: {
      about: "An invitation's password is on the first line of this file",
      value: 'file',
      parse: values.filled,
      isPerRun: true,
    },
    stateDir: {
      about: 'Where upload checkpoints are kept',
      value: 'path',
      parse: values.filled,
      standard: '~/.local/state/longhaul',
    },
    ...FOLDER_OPTIONS,
    keep: {
      about:
        'Retire older versions, and keep them and what --delete removes in history this long; 0 keeps nothing',
      value: 'duration',
      parse: values.period,
      standard: '7d with --delete',
      isPerRun: true,
    },
    ...TRANSFER_OPTIONS,
  },
  examples: [
    'longhaul upload film.mov',
    'longhaul upload photos/ --server https://files.example.com',
    "longhaul upload project/ --exclude node_modules --exclude '*.log' --delete --keep 30d",
    'tar c project | longhaul upload - --name project.tar',
    'longhaul upload footage/ --encrypt-to recipients.txt',
    "longhaul upload DCIM/ --server <an invitation> --from 'Camera B' --message 'Day 2'",
    'longhaul upload disk.img --connections 4 --limit-rate 50M',
  ],
  async run(invocation): Promise<number> {
    const { operands: paths, options } = invocation
    if (options.name !== undefined && paths.length > 1)
      throw new UsageError('--name fits one file or folder, not several.')
    if (paths.includes('-') && options.name === undefined)
      throw new UsageError('Standard input needs a name: add --name NAME.')
    if (
      paths.includes('-') &&
      [options.passphraseFile, options.passwordFile, ...(options.encryptTo ?? [])].includes('-')
    )
      throw new UsageError('Standard input cannot be both the file and its key.')
    const keys = {
      encryptTo: await readRecipients(options.encryptTo),
      passphrase: await readNewSecret('--passphrase-file', options.passphraseFile),
      password: await readFirstLine('--password-file', options.passwordFile),
    }
    return withClient(invocation, async (connected) => {
      const outcome = new Outcome()
      const { name, endpoint, chunkSize, keep } = options
      if (keep && keep % MINUTE === 0 && keep <= 12 * MINUTE)
        connected.terminal.warn(`--keep ${keep / MINUTE}m means minutes. A month is 30d.`)
      const forFolder = folderOptions(connected.terminal, options, outcome)
      const wanted = await withoutExcluded(paths, options.exclude, connected.terminal, pathsToMatch)
      await refuseCollisions(wanted, options.delete)
      const { client, common, server } = connected
      const { from, message, exclude, links, dryRun } = options
      const isSubmission = from !== undefined || message !== undefined || (isInvitation(server) && !endpoint)
      const sources = wanted.map((path) => (path === '-' ? [] : path))
      const submission =
        isSubmission && !dryRun && wanted.length > 0
          ? await client.beginSubmission(sources, {
              ...common,
              from,
              message,
              exclude,
              links,
              password: keys.password,
            })
          : undefined
      for (const path of wanted) {
        await uploadOne(connected, path, {
          name,
          endpoint,
          chunkSize,
          keep,
          submission,
          ...keys,
          ...forFolder(),
        }).catch((error: unknown) => {
          if (!(error instanceof LocalFileError)) throw error
          connected.terminal.error(error)
          outcome.add(error)
        })
      }
      if (outcome.code === EXIT.done) await submission?.finish()
      return outcome.code
    })
  },
})

/** Its name, and its path as typed if that leads down from here. */
async function pathsToMatch(operand: string): Promise<string[]> {
  if (operand === '-') return []
  const end = (await stat(operand).catch(() => undefined))?.isDirectory() ? '/' : ''
  const typed = normalize(operand).split(sep).filter(Boolean)
  const leadsDown = !isAbsolute(operand) && !['.', '..'].includes(typed[0] as string)
  return [basename(resolve(operand)), ...(leadsDown ? [typed.join('/')] : [])].map(
    (path) => path && path + end,
  )
}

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
  if (options.dryRun) {
    const name = storedName(basename(path), options) as string
    options.onChange?.({ action: 'upload', name, size: stats?.size ?? 0 })
    return client.rehearsePruning(name, { ...common, ...options })
  }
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
