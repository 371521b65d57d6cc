/** The options that say where a server keeps its data, for `serve` and the commands that work beside it. */
import type { Registry } from '../storage/store.js'
import type { OptionTable, OptionValues } from './options.js'
import * as values from './values.js'

export const REGISTRY_OPTIONS = {
  dir: { about: 'The data directory', value: 'path', parse: values.filled, standard: './data' },
} as const satisfies OptionTable

export async function withRegistry<T>(
  options: OptionValues<typeof REGISTRY_OPTIONS>,
  work: (registry: Registry) => Promise<T>,
): Promise<T> {
  const [{ openRegistry }, { settle }] = await Promise.all([
    import('../server/open-store.js'),
    import('../server/options.js'),
  ])
  const registry = await openRegistry(settle({ dir: options.dir }))
  return work(registry).finally(() => registry.close())
}
