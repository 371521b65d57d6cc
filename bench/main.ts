/** `npm run bench -- [--runs N] [--dir PATH] [--chart FILE] [suite...]`. It needs Linux, and 35 GiB of free disk for every suite. */

import { spawnSync } from 'node:child_process'
import { mkdir, writeFile } from 'node:fs/promises'
import { availableParallelism, cpus, totalmem } from 'node:os'
import { join, resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { CHROMIUM } from '../devtools/browsers.js'
import { missingCommands, Sandbox } from '../devtools/sandbox.js'
import { chart } from './chart.js'
import { Bench, GiB } from './context.js'
import { RELEASE } from './measure.js'
import { groups, printTargets } from './report.js'
import { cluster } from './suites/cluster.js'
import { commandDownload, commandUpload, sameAgain } from './suites/commands.js'
import { crowd, largeCrowd } from './suites/crowd.js'
import { compression, deltaScale, deltas } from './suites/deltas.js'
import { encryption } from './suites/encryption.js'
import { heavyRequests } from './suites/heavy-requests.js'
import { besideScrub, nights, realTreeAgainstRelease } from './suites/history.js'
import { resume, scale } from './suites/large.js'
import { handovers, manyFiles } from './suites/latency.js'
import { slowLinks } from './suites/links.js'
import { pageLarge, pageSmall } from './suites/page.js'
import { narrowLine, pathTrouble, shortAgainstRelease } from './suites/path-manners.js'
import { pathPage, pathProxies } from './suites/path-page.js'
import { pathCluster, pathFiles, pathKinds } from './suites/paths.js'
import { pathSaving, savingScale } from './suites/saving.js'
import { firstDownload, ranges, serverDownload, serverUpload } from './suites/server.js'
import { besideGuest, clusterPeopleList, peopleList, publishedPages } from './suites/team.js'
import { farTree, millionFiles, realTree } from './suites/trees.js'
import { tuning } from './suites/tuning.js'

type Suites = Record<string, [(bench: Bench) => Promise<void>, ...string[]]>

const PATH = ['ip', 'cc', 'iperf3']
/** These make a path between network namespaces, and so need root. */
const ACROSS_A_PATH: Suites = {
  'path-files': [pathFiles('cubic'), ...PATH, 'nginx', 'rsync', 'rclone', 'aria2c'],
  'path-files-bbr': [pathFiles('bbr'), ...PATH, 'nginx', 'rsync', 'rclone', 'aria2c'],
  'path-kinds': [pathKinds, ...PATH, 'age-keygen'],
  'path-cluster': [pathCluster, ...PATH, 'nginx', 'psql', 'ceph-mon', 'ceph-osd', 'radosgw'],
  'path-page': [pathPage, ...PATH, CHROMIUM, RELEASE],
  'path-saving': [pathSaving, ...PATH, CHROMIUM, 'pgrep'],
  'path-proxies': [pathProxies, ...PATH, CHROMIUM, 'caddy', 'nginx', 'openssl'],
  'path-narrow': [narrowLine, ...PATH],
  'path-trouble': [pathTrouble, ...PATH],
  'path-short': [shortAgainstRelease, ...PATH, RELEASE],
}

/** Each suite, and the commands that it needs. */
const SUITES: Suites = {
  'server-upload': [serverUpload, 'curl', 'nginx'],
  'server-download': [serverDownload, 'curl', 'nginx'],
  'first-download': [firstDownload, 'curl', 'nginx', 'dd', 'fincore'],
  ranges: [ranges, 'curl', 'nginx', 'wrk'],
  upload: [commandUpload, 'openssl', 'rsync'],
  download: [commandDownload, 'curl', 'openssl', 'rsync'],
  again: [sameAgain, 'rsync'],
  'real-tree': [realTree, 'rsync', 'rclone'],
  'far-tree': [farTree, 'rsync', 'rclone'],
  'real-tree-release': [realTreeAgainstRelease, 'rsync', RELEASE],
  nights: [nights],
  scrub: [besideScrub, 'curl'],
  'million-files': [millionFiles],
  'page-large': [pageLarge, CHROMIUM, 'curl'],
  'page-small': [pageSmall, CHROMIUM],
  'saving-scale': [savingScale, CHROMIUM, 'pgrep'],
  encryption: [encryption, 'age-keygen', 'curl'],
  deltas: [deltas, 'rsync', 'openssl', 'pg_dump'],
  compression: [compression, 'rsync', 'openssl'],
  'delta-scale': [deltaScale, 'openssl'],
  'slow-links': [slowLinks],
  crowd: [crowd, 'curl'],
  'many-files': [manyFiles],
  handovers: [handovers, 'curl'],
  'beside-guest': [besideGuest],
  'heavy-requests': [heavyRequests],
  'published-pages': [publishedPages],
  people: [peopleList],
  'cluster-people': [clusterPeopleList, 'psql', 'ceph-mon', 'ceph-osd', 'radosgw'],
  resume: [resume],
  scale: [scale],
  tuning: [tuning],
  cluster: [cluster, 'curl', 'psql', 'ceph-mon', 'ceph-osd', 'radosgw'],
  'large-crowd': [largeCrowd, 'curl'],
  ...ACROSS_A_PATH,
}

const { values, positionals } = parseArgs({
  options: {
    runs: { type: 'string', default: '5' },
    dir: { type: 'string', default: '.bench' },
    chart: { type: 'string' },
  },
  allowPositionals: true,
})
if (!(Number(values.runs) >= 1) || positionals.some((name) => !(name in SUITES))) {
  console.error(
    `Usage: npm run bench -- [--runs N] [--dir PATH] [--chart FILE] [${Object.keys(SUITES).join(' | ')}]...`,
  )
  process.exit(2)
}

const chosen = Object.keys(SUITES).filter((name) => positionals.length === 0 || positionals.includes(name))
const isRoot = process.getuid?.() === 0
if (isRoot && chosen.some((name) => name in ACROSS_A_PATH) && !process.env.BENCH_IS_ISOLATED) {
  // Servers must listen beyond loopback to be reached across a path, so the whole run moves to a namespace of its own.
  const script = 'ip link set lo up && exec "$@"'
  const env = { ...process.env, BENCH_IS_ISOLATED: '1' }
  process.exit(
    spawnSync('unshare', ['--net', 'sh', '-c', script, '-', ...process.argv], { stdio: 'inherit', env })
      .status ?? 1,
  )
}

const machine = `${availableParallelism()} cores of ${cpus()[0]?.model}, ${Math.round(totalmem() / GiB)} GiB of memory`
console.log(`Node ${process.version}, ${machine}. Medians of ${values.runs} alternating runs.`)
await mkdir(values.dir, { recursive: true })
const sandbox = new Sandbox().closeOnSignal()
for (const [name, [suite, ...commands]] of Object.entries(SUITES)) {
  if (!chosen.includes(name)) continue
  const missing = [
    ...(await missingCommands(commands)),
    ...(name in ACROSS_A_PATH && !isRoot ? ['root'] : []),
  ]
  console.error(missing.length > 0 ? `Skipping ${name}: it needs ${missing.join(', ')}.` : `Running ${name}…`)
  if (missing.length > 0) continue
  const workplace = await sandbox.folder(resolve(values.dir))
  process.env.LONGHAUL_CONFIG_DIR = join(workplace, 'config')
  process.env.LONGHAUL_STATE_DIR = join(workplace, 'state')
  await suite(new Bench(sandbox, workplace, Number(values.runs))).finally(() => sandbox.close())
}
printTargets()
if (values.chart) await writeFile(values.chart, chart(groups))
