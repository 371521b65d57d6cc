import { pipeline } from 'node:stream/promises'
import { explainLocal, UsageError } from '../../client/errors.js'
import { isUrl, withSlashes } from '../../client/http/urls.js'
import type { TransferResult } from '../../client/index.js'
import { summariseFile, summariseFolder, TRANSFER_OPTIONS, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'
import { EXIT, exitCodeOf } from '../exit-codes.js'
import * as values from '../values.js'

export const downloadCommand = defineCommand({
  name: 'download',
  operands: '<file>',
  about: 'Download a URL, an id, a name or a folder/. Run it again to resume',
  options: {
    output: {
      about: 'Where to save it; - is standard output',
      value: 'path',
      short: '-o',
      parse: values.filled,
      standard: 'its own name',
      isPerRun: true,
    },
    force: { about: 'Replace a different file that is in the way', isPerRun: true },
    allOwners: { about: "For an admin: take other users' files in a folder too", isPerRun: true },
    sha256: {
      about: 'Fail unless the file has this SHA-256',
      value: 'hex',
      parse: values.sha256,
      isPerRun: true,
    },
    ...TRANSFER_OPTIONS,
  },
  examples: [
    'longhaul download film.mov',
    'longhaul download photos/ -o restored',
    'longhaul download project.tar -o - | tar x',
    'longhaul download https://example.com/big.iso --connections 4',
  ],
  async run(invocation): Promise<number> {
    const [file = ''] = invocation.operands
    const { output, force, allOwners, sha256, connections = 1 } = invocation.options
    const isFolder = withSlashes(file).endsWith('/') && !isUrl(file)
    if (isFolder && (output === '-' || sha256))
      throw new UsageError('"-o -" and --sha256 fit one file, not a folder.')
    if (output === '-' && invocation.typed.has('json'))
      throw new UsageError('--json and "-o -" both need standard output.')
    return withClient(invocation, async ({ client, terminal, common }) => {
      if (isFolder) {
        const result = await client.downloadFolder(file, {
          ...common,
          output,
          force,
          allOwners,
          onFile: (saved) => terminal.result(saved, saved.path ?? ''),
          onFailure: terminal.onFailure,
        })
        terminal.say(summariseFolder('Downloaded', result))
        return exitCodeOf(...result.failures.map(({ error }) => error))
      }
      if (output === '-') {
        if (connections > 1) terminal.say('Standard output is written in order, over one connection.')
        let summary = ''
        const onResult = (result: TransferResult): void => {
          summary = summariseFile('Downloaded', result)
        }
        await pipeline(client.createReadStream(file, { ...common, sha256, onResult }), process.stdout, {
          end: false,
        }).catch((error: unknown) => {
          throw explainLocal(error, 'write', 'standard output')
        })
        terminal.say(summary)
        return EXIT.done
      }
      const result = await client.download(file, { ...common, output, force, sha256 })
      terminal.say(summariseFile('Downloaded', result))
      terminal.result(result, result.path ?? '')
      return EXIT.done
    })
  },
})
