/** Chooses the storage. Each kind is loaded only when it is used. */
import { Layout } from '../storage/disk/layout.js'
import { DiskRegistry } from '../storage/disk/registry.js'
import type { Registry, Store } from '../storage/store.js'
import type { Settings } from './options.js'

export async function openStore(settings: Settings): Promise<Store> {
  const { s3Bucket: bucket, s3Endpoint: endpoint, s3Region: region, databaseUrl, logger } = settings
  if (bucket && databaseUrl) {
    const { S3Store } = await import('../storage/s3/s3-store.js')
    const report = (error: unknown, message: string): void => logger.error({ err: error }, message)
    return S3Store.open({ bucket, endpoint, region, databaseUrl, report })
  }
  if (bucket || endpoint || databaseUrl) throw new TypeError('A cluster needs both s3Bucket and databaseUrl.')
  const { DiskStore } = await import('../storage/disk/disk-store.js')
  return DiskStore.open(settings.dir, settings.minFree)
}

/** The registry alone, which can be opened beside a running server. */
export async function openRegistry(settings: Settings): Promise<Registry> {
  if (settings.databaseUrl) {
    const { openDatabase } = await import('../storage/s3/migrations.js')
    const { DatabaseRegistry } = await import('../storage/s3/registry.js')
    return new DatabaseRegistry(await openDatabase(settings.databaseUrl))
  }
  const layout = new Layout(settings.dir)
  await layout.prepare()
  return new DiskRegistry(layout)
}
