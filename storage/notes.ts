import type { Registry } from './store.js'

/** Reads a document that can be done without. One that is torn counts as missing, and is replaced by the next write. */
export function readNote<T>(registry: Registry, collection: string, key: string): Promise<T | undefined> {
  return registry.get<T>(collection, key).catch((error: unknown) => {
    if (error instanceof SyntaxError) return undefined
    throw error
  })
}
