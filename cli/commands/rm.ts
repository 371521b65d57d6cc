import { ServerError } from '../../client/errors.js'
import { CLIENT_OPTIONS, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'
import { exitCodeOf } from '../exit-codes.js'

export const rmCommand = defineCommand({
  name: 'rm',
  operands: '<ids...>',
  about: 'Delete files, finished or not, by their ids or URLs',
  options: CLIENT_OPTIONS,
  examples: ['longhaul rm 3f2a9c0d5e7b41a68c1d0e9f7a6b5c4d'],
  run: (invocation) =>
    withClient(invocation, async ({ client, terminal, common }): Promise<number> => {
      const errors: unknown[] = []
      for (const id of invocation.operands) {
        try {
          await client.remove(id, common)
          terminal.result({ id, removed: true })
        } catch (error) {
          if (!(error instanceof ServerError) || error.code !== 'not_found') throw error
          terminal.error(error)
          errors.push(error)
        }
      }
      return exitCodeOf(...errors)
    }),
})
