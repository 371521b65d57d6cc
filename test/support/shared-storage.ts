import { randomBytes } from 'node:crypto'
import { inject } from 'vitest'

export const isOnS3 = process.env.TEST_STORAGE === 's3'

/** An empty database and bucket. `args` point a node at them, perhaps by way of other addresses. */
export async function sharedStorage(server = inject('services').databaseUrl) {
  const sdk = await import('@aws-sdk/client-s3')
  const { S3_ENVIRONMENT, s3Client } = await import('../../dist/devtools/ceph.js')
  const { query } = await import('../../dist/devtools/postgres.js')
  const { endpoint } = inject('services')
  const bucket = `t${randomBytes(6).toString('hex')}`
  const databaseUrl = new URL(bucket, server).href
  const client = s3Client(endpoint)
  const s3 = (command, input = {}) => client.send(new sdk[`${command}Command`]({ Bucket: bucket, ...input }))
  await Promise.all([s3('CreateBucket'), query(server, `CREATE DATABASE ${bucket}`)])
  return {
    bucket,
    endpoint,
    databaseUrl,
    env: S3_ENVIRONMENT,
    s3,
    sql: (text) => query(databaseUrl, text),
    keys: async (Prefix = 'longhaul/') =>
      ((await s3('ListObjectsV2', { Prefix })).Contents ?? []).map(({ Key }) => Key),
    args() {
      return ['--s3-bucket', this.bucket, '--s3-endpoint', this.endpoint, '--database-url', this.databaseUrl]
    },
  }
}
