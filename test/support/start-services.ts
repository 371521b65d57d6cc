import { missingForCeph, startCeph } from '../../dist/devtools/ceph.js'
import { missingForPostgres, startPostgres } from '../../dist/devtools/postgres.js'
import { Sandbox } from '../../dist/devtools/sandbox.js'

/** One PostgreSQL and one Ceph for the whole run. Each test gets a database and a bucket of its own. */
export default async function (project) {
  if ([...(await missingForPostgres()), ...(await missingForCeph())].length > 0) return undefined
  const sandbox = new Sandbox()
  try {
    project.provide('services', {
      // No test stops this one. Those of a database that crashes start their own.
      databaseUrl: (await startPostgres(sandbox, undefined, ['--fsync=off', '--autovacuum=off'])).url,
      endpoint: await startCeph(sandbox),
    })
  } catch (error) {
    await sandbox.close()
    throw error
  }
  return () => sandbox.close()
}
