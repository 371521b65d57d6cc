import { formatSize } from '../../protocol/text.js'
import { CLIENT_OPTIONS, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'
import { table } from '../terminal.js'

export const infoCommand = defineCommand({
  name: 'info',
  operands: '<file>',
  about: "Show a file's record, by its id, name or URL",
  options: CLIENT_OPTIONS,
  examples: ['longhaul info film.mov --json'],
  run: (invocation) =>
    withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
      const record = await client.info(invocation.operands[0] ?? '', common)
      const { metadata, size, ...fields } = record
      const shown = { ...fields, size: size === null ? 'not known yet' : `${size} (${formatSize(size)})` }
      const rows = [
        ...Object.keys(record).flatMap((key) =>
          key in shown ? [[key, String(shown[key as keyof typeof shown] ?? '-')]] : [],
        ),
        ...Object.entries(metadata).map(([key, value]) => [`metadata.${key}`, value]),
      ]
      terminal.result(record, ...table(rows))
    }),
})
