import { hasStatus, ServerError, UsageError } from '../../client/errors.js'
import { isUrl, withSlashes } from '../../client/http/urls.js'
import { formatSize, quoted } from '../../protocol/text.js'
import { ALL_OWNERS, CLIENT_OPTIONS, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'
import { exitCodeOf } from '../exit-codes.js'
import { countFiles } from '../summaries.js'

export const rmCommand = defineCommand({
  name: 'rm',
  operands: '<ids...>',
  about: 'Delete files for good, finished or not, by their ids or URLs; with -r, folders',
  options: {
    recursive: {
      about: 'Delete folders, with every version of all that is in them, and their history',
      short: '-r',
      isPerRun: true,
    },
    allOwners: ALL_OWNERS,
    ...CLIENT_OPTIONS,
  },
  examples: ['longhaul rm 3f2a9c0d5e7b41a68c1d0e9f7a6b5c4d', 'longhaul rm -r photos/'],
  run: (invocation) =>
    withClient(invocation, async ({ client, terminal, common }): Promise<number> => {
      const { recursive, allOwners } = invocation.options
      const errors: unknown[] = []
      const folder = invocation.operands.find((id) => !isUrl(id) && withSlashes(id).endsWith('/'))
      if (folder !== undefined && !recursive)
        throw new UsageError(`${quoted(folder)} is a folder. Delete it with -r.`)
      const isFolder = async (name: string): Promise<boolean> => {
        if ((await client.folderName(name, common)) !== undefined) return true
        // Perhaps only its history is left.
        const inHistory = client.folderName(name, { ...common, asOf: 'all' })
        return inHistory.then(Boolean, (error: unknown) =>
          hasStatus(error, 501) ? false : Promise.reject(error),
        )
      }
      for (const id of invocation.operands) {
        try {
          if (recursive && !isUrl(id) && (await isFolder(id))) {
            const onRemove = (file: object): void => terminal.result({ ...file, removed: true })
            const { files, size } = await client.removeFolder(id, { ...common, allOwners, onRemove })
            terminal.say(`Deleted ${countFiles(files)} (${formatSize(size)}) of ${id}`)
            continue
          }
          await client.remove(id, common)
          terminal.result({ id, removed: true })
        } catch (error) {
          if (!(error instanceof ServerError) || error.code !== 'not_found') throw error
          terminal.error(
            recursive && !isUrl(id)
              ? new ServerError(404, error.code, `No folder has the name ${quoted(id)}, and no file that id.`)
              : error,
          )
          errors.push(error)
        }
      }
      return exitCodeOf(...errors)
    }),
})
