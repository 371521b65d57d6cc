/** `npm run cluster [-- PORT]`: PostgreSQL, S3, two nodes and nginx on loopback, until Ctrl-C. */
import { messageOf } from '../protocol/text.js'
import { missingForCeph } from './ceph.js'
import { startLonghaul, startSharedStorage } from './longhaul.js'
import { startBalancer } from './nginx.js'
import { missingForPostgres } from './postgres.js'
import { accepts, missingCommands, Sandbox } from './sandbox.js'

const port = Number(process.argv[2] ?? 1080)
const sandbox = new Sandbox().closeOnSignal()
try {
  const missing = [
    ...(await missingForPostgres()),
    ...(await missingForCeph()),
    ...(await missingCommands(['nginx'])),
  ]
  if (missing.length > 0)
    throw new Error(`The cluster needs ${missing.join(', ')}. On Debian, install them with apt-get.`)
  if (await accepts(port)) throw new Error(`Port ${port} is in use. Choose another: npm run cluster -- PORT`)
  console.error('Starting PostgreSQL, Ceph, two nodes and nginx…')
  const { args } = await startSharedStorage(sandbox)
  const nodes = [await startLonghaul(sandbox, args), await startLonghaul(sandbox, args)]
  await startBalancer(
    sandbox,
    port,
    nodes.map((node) => node.port),
  )
  for (const { url, child } of nodes) console.error(`A node is at ${url}, as process ${child.pid}.`)
  console.log(`The cluster is at http://127.0.0.1:${port}`)
  console.error('Ctrl-C stops it and deletes everything in it.')
} catch (error) {
  console.error(messageOf(error))
  await sandbox.close()
  process.exitCode = 1
}
