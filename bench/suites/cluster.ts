/** One node on S3 and PostgreSQL against the AWS SDK, on the same gateway. */
import { setTimeout as sleep } from 'node:timers/promises'
import { ListObjectsV2Command } from '@aws-sdk/client-s3'
import { s3Client } from '../../devtools/ceph.js'
import { startLonghaul, startSharedStorage } from '../../devtools/longhaul.js'
import { type Bench, GiB, remove } from '../context.js'
import { awaitVerified, curlUpload } from '../curl.js'
import { beside, peakMemory, runNode, stopwatch } from '../measure.js'
import { atLeast, atMost, rates } from '../report.js'

/** The gateway frees deleted objects in the background. */
const SETTLE = 12_000

export async function cluster(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const { endpoint, bucket, args } = await startSharedStorage(bench.sandbox)
  const node = await startLonghaul(bench.sandbox, args)
  const client = s3Client(endpoint)
  const segments = new ListObjectsV2Command({ Bucket: bucket, Prefix: 'longhaul/segments/' })
  const { ours, sdk } = await bench.contest({
    ours: async () => {
      await sleep(SETTLE)
      const read = await stopwatch(node)
      const id = await curlUpload(node, source)
      await awaitVerified(node, id, source.sha256)
      const cost = await read()
      while ((await client.send(segments)).KeyCount) await sleep(200)
      const assembled = await read()
      await remove(node, id)
      return { ...cost, assembled: assembled.seconds, assembledCpu: assembled.serverCpu }
    },
    sdk: async () => {
      await sleep(SETTLE)
      const read = await stopwatch()
      const { stdout } = await runNode(beside('peers/sdk-upload.js'), [endpoint, bucket, source.path])
      return { ...(await read()), seconds: Number(stdout) }
    },
  })
  rates('Upload of 1 GiB to S3', GiB, {
    'One node, curl as client, until verified': ours,
    'The same, until it is one object and its segments are gone': {
      ...ours,
      seconds: ours.assembled,
      serverCpu: ours.assembledCpu,
    },
    "The AWS SDK's multipart upload": sdk,
  })
  atLeast("One node against the AWS SDK's multipart upload", sdk.seconds / ours.seconds, 0.8)
  atMost('Memory of that node', await peakMemory(node), 256, ' MiB')
}
