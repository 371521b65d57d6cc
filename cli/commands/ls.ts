import { once } from 'node:events'
import type { LevelEntry } from '../../client/index.js'
import type { FileRecord } from '../../protocol/record.js'
import { formatSize } from '../../protocol/text.js'
import { CLIENT_OPTIONS, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'
import { countFiles } from '../summaries.js'
import type { Terminal } from '../terminal.js'

export const lsCommand = defineCommand({
  name: 'ls',
  operands: '[prefix]',
  about: 'List files, or those whose names start with a prefix',
  options: {
    level: {
      about: "Show one level of a folder, with each folder's count and size",
      short: '-1',
      isPerRun: true,
    },
    ...CLIENT_OPTIONS,
  },
  examples: ['longhaul ls', 'longhaul ls photos/ --json', 'longhaul ls --level photos/'],
  run: (invocation) =>
    withClient(invocation, async ({ client, terminal, common }): Promise<void> => {
      if (invocation.options.level)
        return showLevel(client.listFolder(invocation.operands[0], common), terminal)
      let count = 0
      for await (const file of client.list({ ...common, prefix: invocation.operands[0] })) {
        if (count++ === 0 && process.stdout.isTTY)
          terminal.heading(row('ID', 'SIZE', 'STATE', 'CREATED (UTC)', 'NAME'))
        const size = file.size === null ? '?' : formatSize(file.size)
        const created = file.createdAt.slice(0, 16).replace('T', ' ')
        terminal.result(
          file,
          row(
            file.published ? '-' : file.id,
            size,
            stateOf(file),
            created,
            file.partial ? '(a part of a file)' : file.name,
          ),
        )
        if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
      }
      if (count === 0) terminal.say('No files.')
    }),
})

async function showLevel(entries: AsyncIterable<LevelEntry>, terminal: Terminal): Promise<void> {
  let isEmpty = true
  for await (const entry of entries) {
    const { kind, name, files, size } = entry
    const what = kind === 'folder' ? countFiles(files) : kind === 'link' ? 'link' : ''
    terminal.result(entry, [formatSize(size).padStart(10), what.padStart(13), name].join('  '))
    if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
    isEmpty = false
  }
  if (isEmpty) terminal.say('No files.')
}

function stateOf({ state, offset, size, published }: FileRecord): string {
  if (published) return 'published'
  return state === 'receiving' && size ? `${state} ${Math.floor((100 * offset) / size)}%` : state
}

/** Fixed widths, so that a list of any length is printed as it arrives. */
function row(id: string, size: string, state: string, created: string, name: string): string {
  return [id.padEnd(32), size.padStart(10), state.padEnd(13), created.padEnd(16), name].join('  ')
}
