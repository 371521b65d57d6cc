import { once } from 'node:events'
import { hasStatus, UsageError } from '../../client/errors.js'
import type { LevelEntry } from '../../client/index.js'
import type { FileRecord } from '../../protocol/record.js'
import { formatSize } from '../../protocol/text.js'
import { asPrefix } from '../../protocol/tree.js'
import { AS_OF, CLIENT_OPTIONS, type Connected, withClient } from '../client-options.js'
import { defineCommand } from '../command.js'
import { countFiles } from '../summaries.js'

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
    asOf: AS_OF,
    history: {
      about: 'Also list the versions that a mirror has retired, with when each stood',
      isPerRun: true,
    },
    ...CLIENT_OPTIONS,
  },
  examples: [
    'longhaul ls',
    'longhaul ls photos/ --json',
    'longhaul ls --level photos/',
    'longhaul ls photos/ --as-of 3d',
    'longhaul ls photos/ --history',
  ],
  run: (invocation) =>
    withClient(invocation, async (connected): Promise<void> => {
      const { client, terminal, common } = connected
      const { level, history } = invocation.options
      const [prefix = ''] = invocation.operands
      if (history && (level || invocation.options.asOf !== undefined))
        throw new UsageError('--history lists every version, so it goes with neither --level nor --as-of.')
      const asOf = history ? 'all' : invocation.options.asOf
      const lines = level
        ? linesOfLevel(client.listFolder(prefix, { ...common, asOf }))
        : linesOfFiles(client.list({ ...common, prefix, asOf }), history)
      let count = 0
      const damaged = { current: 0, retired: 0 }
      for await (const line of lines) {
        if (count++ === 0 && !level && process.stdout.isTTY)
          terminal.heading(row('ID', 'SIZE', 'STATE', 'CREATED (UTC)', 'NAME'))
        const isRetired = 'retiredAt' in line.value && Boolean(line.value.retiredAt)
        damaged[isRetired ? 'retired' : 'current'] += Number(line.value.damaged ?? 0)
        terminal.result(line.value, line.text)
        if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
      }
      if (count === 0) terminal.say('No files.')
      if (damaged.current > 0)
        terminal.say(`Damaged: ${countFiles(damaged.current)}. Uploading a file again mends it.`)
      if (damaged.retired > 0)
        terminal.say(`Damaged in history, which no upload mends: ${countFiles(damaged.retired)}.`)
      if (typeof asOf !== 'number') await showHistory(connected, level ? asPrefix(prefix) : prefix)
    }),
})

interface Line {
  value: FileRecord | LevelEntry
  text: string
}

async function* linesOfFiles(files: AsyncIterable<FileRecord>, withHistory = false): AsyncGenerator<Line> {
  for await (const file of files) {
    const { retiredAt, finishedAt = '', expiresAt } = file
    const size = file.size === null ? '?' : formatSize(file.size)
    const name = file.partial ? '(a part of a file)' : file.name
    const isRetired = withHistory && retiredAt !== undefined
    const span = isRetired
      ? `  (from ${finishedAt} to ${retiredAt}, kept until ${expiresAt?.slice(0, 10)})`
      : ''
    const state = isRetired && !file.damaged ? 'retired' : stateOf(file)
    const created = file.createdAt.slice(0, 16).replace('T', ' ')
    yield { value: file, text: row(file.published ? '-' : file.id, size, state, created, name + span) }
  }
}

async function* linesOfLevel(entries: AsyncIterable<LevelEntry>): AsyncGenerator<Line> {
  for await (const entry of entries) {
    const { kind, name, files, size, damaged } = entry
    const what = kind === 'folder' ? countFiles(files) : damaged ? 'damaged' : kind === 'link' ? 'link' : ''
    const note = kind === 'folder' && damaged ? `  (${damaged} damaged)` : ''
    yield { value: entry, text: [formatSize(size).padStart(10), what.padStart(13), name + note].join('  ') }
  }
}

async function showHistory({ client, terminal, common }: Connected, prefix: string): Promise<void> {
  const history = await client.history({ ...common, prefix }).catch((error: unknown) => {
    if (!hasStatus(error, 501)) throw error
  })
  if (!history?.files) return
  const versions = `${history.files} retired ${history.files === 1 ? 'version' : 'versions'}`
  terminal.say(`History takes ${formatSize(history.size)}, in ${versions}.`)
}

function stateOf({ state, offset, size, published, damaged }: FileRecord): string {
  if (published) return 'published'
  if (damaged) return 'damaged'
  return state === 'receiving' && size ? `${state} ${Math.floor((100 * offset) / size)}%` : state
}

/** Fixed widths, so that a list of any length is printed as it arrives. */
function row(id: string, size: string, state: string, created: string, name: string): string {
  return [id.padEnd(32), size.padStart(10), state.padEnd(13), created.padEnd(16), name].join('  ')
}
