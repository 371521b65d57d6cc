import { CLIENT_OPTIONS, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'

export const verifyCommand = defineCommand({
  name: 'verify',
  operands: '<file> [local-file]',
  about: 'Have the server read a stored file again and check it, and compare a local copy',
  options: CLIENT_OPTIONS,
  examples: ['longhaul verify film.mov', 'longhaul verify film.mov ./film.mov'],
  run: (invocation) =>
    withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
      const [file = '', localFile] = invocation.operands
      const { id, name, size, sha256 } = await client.verify(file, { ...common, localFile })
      const local = localFile === undefined ? '' : `, and ${localFile} is identical`
      terminal.result(
        { id, name, size, sha256, verified: true },
        `${name} is intact${local}: SHA-256 ${sha256}`,
      )
    }),
})
