/** An S3 service: Ceph's gateway over one monitor and one OSD that keeps its objects in memory. */
import { randomUUID } from 'node:crypto'
import { mkdir, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { S3Client } from '@aws-sdk/client-s3'
import { missingCommands, output, type Sandbox, unusedPort } from './sandbox.js'

const credentials = { accessKeyId: 'longhaul', secretAccessKey: 'longhaul-secret' }
const POOLS = [
  '.rgw.root',
  ...['log', 'control', 'meta', 'buckets.index', 'buckets.data', 'buckets.non-ec'].map(
    (name) => `default.rgw.${name}`,
  ),
]

/** What a Longhaul node needs in its environment to use the gateway. */
export const S3_ENVIRONMENT: Record<string, string> = {
  AWS_ACCESS_KEY_ID: credentials.accessKeyId,
  AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
}

export function missingForCeph(): Promise<string[]> {
  return missingCommands(['ceph-mon', 'ceph-osd', 'radosgw'])
}

export function s3Client(endpoint: string): S3Client {
  Object.assign(process.env, S3_ENVIRONMENT)
  return new S3Client({
    endpoint,
    credentials,
    region: 'us-east-1',
    forcePathStyle: true,
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
  })
}

function configuration(folder: string, fsid: string, monitor: string, port: number): string {
  const settings = {
    fsid,
    mon_host: monitor,
    public_addr: '127.0.0.1',
    cluster_addr: '127.0.0.1',
    auth_cluster_required: 'none',
    auth_service_required: 'none',
    auth_client_required: 'none',
    ms_mon_client_mode: 'crc',
    run_dir: folder,
    crash_dir: folder,
    admin_socket: '""',
    log_file: '/dev/null',
    mon_cluster_log_file: '/dev/null',
    mon_data: join(folder, 'mon'),
    mon_data_avail_crit: 0,
    mon_allow_pool_size_one: true,
    paxos_propose_interval: 0.05,
    osd_data: join(folder, 'osd'),
    osd_objectstore: 'memstore',
    memstore_device_bytes: 16 * 2 ** 30,
    osd_pool_default_size: 1,
    osd_pool_default_pg_autoscale_mode: 'off',
    osd_crush_chooseleaf_type: 0,
    rgw_data: folder,
    rgw_frontends: `beast endpoint=127.0.0.1:${port} tcp_nodelay=1`,
    rgw_thread_pool_size: 32,
    // Deleted objects must leave memory soon.
    rgw_gc_obj_min_wait: 5,
    rgw_gc_processor_period: 5,
    rgw_gc_max_objs: 1,
  }
  return ['[global]', ...Object.entries(settings).map((pair) => pair.join(' = ')), ''].join('\n')
}

/** Returns the gateway's endpoint. */
export async function startCeph(sandbox: Sandbox): Promise<string> {
  const folder = await sandbox.folder()
  const fsid = randomUUID()
  const osd = randomUUID()
  const monitorPort = await unusedPort()
  const port = await unusedPort()
  const monitor = `[v2:127.0.0.1:${monitorPort}]`
  const file = join(folder, 'ceph.conf')
  const map = join(folder, 'monmap')
  await writeFile(file, configuration(folder, fsid, monitor, port))
  await mkdir(join(folder, 'osd'))
  const options = { env: { CEPH_CONF: file }, cwd: folder }
  const run = (command: string, ...args: string[]): Promise<string> =>
    output(command, args, { ...options, timeout: 120_000 })

  await run('monmaptool', '--create', '--fsid', fsid, '--addv', 'a', monitor, map)
  await run('ceph-mon', '--mkfs', '-i', 'a', '--monmap', map)
  sandbox.daemon('ceph-mon', ['-f', '-i', 'a', '--public-addrv', monitor], options)
  await run('ceph', 'osd', 'new', osd)
  await run('ceph-osd', '--mkfs', '-i', '0', '--osd-uuid', osd)
  sandbox.daemon('ceph-osd', ['-f', '-i', '0'], options)
  await Promise.all(POOLS.map((pool) => run('ceph', 'osd', 'pool', 'create', pool, '4')))
  const keys = ['--access-key', credentials.accessKeyId, '--secret', credentials.secretAccessKey]
  await run(
    'radosgw-admin',
    'user',
    'create',
    '--uid=longhaul',
    '--display-name=Longhaul',
    '--max-buckets=0',
    ...keys,
  )
  const endpoint = `http://127.0.0.1:${port}`
  await sandbox.daemon('radosgw', ['-f'], options).until(async () => (await fetch(endpoint)).ok)
  return endpoint
}
