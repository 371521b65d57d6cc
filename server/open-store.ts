/** Chooses the storage. Each kind is loaded only when it is used. */
import { overlap } from '../platform/paths.js'
import { quoted } from '../protocol/text.js'
import { Layout } from '../storage/disk/layout.js'
import { DiskRegistry } from '../storage/disk/registry.js'
import type { Registry, Store } from '../storage/store.js'
import type { Settings } from './options.js'

export async function openStore(settings: Settings): Promise<Store> {
  const { s3Bucket: bucket, s3Endpoint: endpoint, s3Region: region, databaseUrl, logger } = settings
  await checkFolders(settings)
  if (bucket && databaseUrl) {
    const { ClusterStore } = await import('../storage/cluster/cluster-store.js')
    const { S3Bucket } = await import('../storage/s3/bucket.js')
    const report = (error: unknown, message: string): void => logger.error({ err: error }, message)
    return ClusterStore.open({
      bucket: new S3Bucket({ bucket, endpoint, region }),
      databaseUrl,
      report,
      onMigrating: reporterFor(settings),
    })
  }
  if (bucket || endpoint || databaseUrl) throw new TypeError('A cluster needs both s3Bucket and databaseUrl.')
  const { DiskStore } = await import('../storage/disk/disk-store.js')
  const store = await DiskStore.open(settings.dir, settings.minFree)
  for (const warning of store.warnings) logger.warn({}, warning)
  const { publish, dir, deliverTo } = settings
  if (!publish?.length) return store
  const { withPublished } = await import('../storage/published/published-store.js')
  return withPublished(store, publish, [dir, deliverTo ?? []].flat(), new Layout(dir).published)
}

/** Before anything is made, so that nothing is ever written into a published folder. */
async function checkFolders({ dir, publish = [], deliverTo, s3Bucket }: Settings): Promise<void> {
  if (s3Bucket && publish.length > 0)
    throw new TypeError(
      "A cluster cannot publish a folder, which is on one node's machine. Run a server with a data directory for it.",
    )
  const written = { 'data directory': s3Bucket ? undefined : dir, 'folder to deliver to': deliverTo }
  for (const folder of publish)
    for (const [what, other] of Object.entries(written))
      if (other && (await overlap(folder, other)))
        throw new TypeError(
          `Cannot publish ${quoted(folder)}: it overlaps the ${what}, ${quoted(other)}. Move that outside it.`,
        )
  if (deliverTo && !s3Bucket && (await overlap(deliverTo, dir)))
    throw new TypeError(
      `Cannot deliver to ${quoted(deliverTo)}: it overlaps the data directory, ${quoted(dir)}. Choose a folder beside it.`,
    )
}

/** The registry alone, which can be opened beside a running server. */
export async function openRegistry(settings: Settings): Promise<Registry> {
  if (settings.databaseUrl) {
    const { openDatabase } = await import('../storage/cluster/migrations.js')
    const { DatabaseRegistry } = await import('../storage/cluster/registry.js')
    return new DatabaseRegistry(await openDatabase(settings.databaseUrl, reporterFor(settings)))
  }
  const layout = new Layout(settings.dir)
  await layout.makeAsParentsOwner()
  await layout.prepare()
  for (const warning of layout.warnings(false)) settings.logger.warn({}, warning)
  return new DiskRegistry(layout)
}

/** A start that takes minutes should say why, even where only warnings are logged. */
function reporterFor({ logger }: Settings): (message: string) => void {
  return (message) => logger.warn({}, message)
}
