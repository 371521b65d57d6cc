import { missingForCeph, startCeph } from '../../dist/devtools/ceph.js'
import { missingForPostgres, startPostgres } from '../../dist/devtools/postgres.js'
import { Rig } from '../../dist/devtools/rig.js'

/** One PostgreSQL and one Ceph for the whole run. Each test gets a database and a bucket of its own. */
export default async function (project) {
  if ([...(await missingForPostgres()), ...(await missingForCeph())].length > 0) return undefined
  const rig = new Rig()
  try {
    project.provide('services', {
      databaseUrl: (await startPostgres(rig)).url,
      endpoint: await startCeph(rig),
    })
  } catch (error) {
    await rig.close()
    throw error
  }
  return () => rig.close()
}
