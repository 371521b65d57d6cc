import { missingForCeph, startCeph } from '../../dist/devtools/ceph.js'
import { missingForPostgres, startPostgres } from '../../dist/devtools/postgres.js'
import { Sandbox } from '../../dist/devtools/sandbox.js'

/** One PostgreSQL and one Ceph for the whole run. Each test gets a database and a bucket of its own. */
export default async function (project) {
  if ([...(await missingForPostgres()), ...(await missingForCeph())].length > 0) return undefined
  const sandbox = new Sandbox()
  try {
    project.provide('services', {
      databaseUrl: (await startPostgres(sandbox)).url,
      endpoint: await startCeph(sandbox),
    })
  } catch (error) {
    await sandbox.close()
    throw error
  }
  return () => sandbox.close()
}
