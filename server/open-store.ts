import { Layout } from '../storage/disk/layout.js'
import { DiskRegistry } from '../storage/disk/registry.js'
import type { Registry, Store } from '../storage/store.js'
import type { Settings } from './options.js'

export async function openStore(settings: Settings): Promise<Store> {
  const { DiskStore } = await import('../storage/disk/disk-store.js')
  return DiskStore.open(settings.dir, settings.minFree)
}

/** The registry alone, which can be opened beside a running server. */
export async function openRegistry(settings: Settings): Promise<Registry> {
  const layout = new Layout(settings.dir)
  await layout.prepare()
  return new DiskRegistry(layout)
}
