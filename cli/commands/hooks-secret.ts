import { defineCommand } from '../command.js'
import { REGISTRY_OPTIONS, withRegistry } from '../storage-options.js'

export const hooksSecretCommand = defineCommand({
  name: 'hooks-secret',
  about: 'Print the key that signs hooks when the server has no --hooks-secret',
  options: REGISTRY_OPTIONS,
  examples: ['longhaul hooks-secret --dir /srv/files'],
  async run({ options }): Promise<void> {
    const { storedHooksSecret } = await import('../../server/hooks/hooks.js')
    process.stdout.write(`${await withRegistry(options, storedHooksSecret)}\n`)
  },
})
