import { fileURLToPath } from 'node:url'
import { CreateBucketCommand } from '@aws-sdk/client-s3'
import { S3_ENVIRONMENT, s3Client, startCeph } from './ceph.js'
import { startPostgres } from './postgres.js'
import { accepts, type Daemon, type Sandbox, unusedPort } from './sandbox.js'

export const BIN: string = fileURLToPath(new URL('../cli/bin.cjs', import.meta.url))

export interface Started extends Daemon {
  port: number
  url: string
}

export async function startLonghaul(
  sandbox: Sandbox,
  args: string[],
  givenPort?: number,
  bin: string = BIN,
): Promise<Started> {
  const port = givenPort ?? (await unusedPort())
  const daemon = sandbox.daemon(process.execPath, [bin, 'serve', '--port', String(port), ...args], {
    env: S3_ENVIRONMENT,
  })
  await daemon.until(() => accepts(port))
  return { ...daemon, port, url: `http://127.0.0.1:${port}` }
}

/** PostgreSQL, and S3 with an empty bucket. `args` point a node at them. */
export async function startSharedStorage(
  sandbox: Sandbox,
): Promise<{ endpoint: string; bucket: string; args: string[] }> {
  const { url } = await startPostgres(sandbox)
  const endpoint = await startCeph(sandbox)
  const bucket = 'longhaul'
  await s3Client(endpoint).send(new CreateBucketCommand({ Bucket: bucket }))
  return { endpoint, bucket, args: ['--s3-bucket', bucket, '--s3-endpoint', endpoint, '--database-url', url] }
}
