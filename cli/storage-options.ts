/** The options that say where a server keeps its data, for `serve` and the commands that work beside it. */
import { isDatabaseUrl, settle } from '../server/options.js'
import type { Registry } from '../storage/store.js'
import type { OptionTable, OptionValues } from './options.js'
import * as values from './values.js'

function databaseUrl(text: string): string {
  if (isDatabaseUrl(text.trim())) return text.trim()
  throw new Error('must look like postgres://user:password@host/database')
}

export const REGISTRY_OPTIONS = {
  dir: { about: 'The data directory', value: 'path', parse: values.filled, standard: './data' },
  databaseUrl: {
    about: "A cluster's PostgreSQL database, in place of --dir",
    value: 'url',
    parse: databaseUrl,
    isSecret: true,
  },
} as const satisfies OptionTable

export async function withRegistry<T>(
  options: OptionValues<typeof REGISTRY_OPTIONS>,
  work: (registry: Registry) => Promise<T>,
): Promise<T> {
  const { openRegistry } = await import('../server/open-store.js')
  const say = (_fields: object, message: string): void => void process.stderr.write(`${message}\n`)
  const logger = { info: say, warn: say, error: say }
  const registry = await openRegistry(settle({ dir: options.dir, databaseUrl: options.databaseUrl, logger }))
  return work(registry).finally(() => registry.close())
}
