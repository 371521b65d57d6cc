/** The AWS SDK's own multipart upload, with our part size and concurrency. Arguments: an endpoint, a bucket and a file. */
import { createReadStream } from 'node:fs'
import { DeleteObjectCommand } from '@aws-sdk/client-s3'
import { Upload } from '@aws-sdk/lib-storage'
import { s3Client } from '../../devtools/ceph.js'
import { MiB } from '../../protocol/wire.js'

const [endpoint = '', Bucket, path = ''] = process.argv.slice(2)
const client = s3Client(endpoint)
const object = { Bucket, Key: 'sdk' }

// Timed here, so that loading the SDK does not count against it.
const startedAt = performance.now()
const Body = createReadStream(path, { highWaterMark: MiB })
await new Upload({ client, params: { ...object, Body }, partSize: 8 * MiB, queueSize: 4 }).done()
console.log((performance.now() - startedAt) / 1000)
await client.send(new DeleteObjectCommand(object))
