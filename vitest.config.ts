import { defineConfig } from 'vitest/config'
import LongestFirst from './test/support/longest-first.js'

const common = {
  testTimeout: 90_000,
  hookTimeout: 120_000,
  // The tests run the built package as Node would, worker threads and all.
  server: { deps: { external: [/\/dist\//] } },
}
const env = { AWS_EC2_METADATA_DISABLED: 'true' }

/** What `npm test` runs. It must stay within five minutes on two cores, and need no root. */
const QUICK = [
  'test/server/*.test.ts',
  'test/access/{links,ownership}.test.ts',
  'test/client/{ceiling,decide,folder-commands,folders,governor,login,transfers,usage,whose}.test.ts',
  'test/{disk-index,docs,embedding,fairness,packing,properties,store-contract}.test.ts',
]

export default defineConfig({
  test: {
    // One more than two cores, because many tests mostly wait.
    maxWorkers: 3,
    // The test's identity provider says at every start that it is not fit for production.
    onConsoleLog: (line) => !line.includes('oidc-provider WARNING'),
    sequence: { sequencer: LongestFirst },
    projects: [
      { test: { ...common, name: 'quick', env, include: QUICK } },
      {
        test: {
          ...common,
          name: 'slow',
          env,
          globalSetup: 'test/support/build-releases.ts',
          include: ['test/**/*.test.ts'],
          exclude: [...QUICK, 'test/cluster/**'],
        },
      },
      {
        // Whatever does not depend on a data directory runs a second time, on S3 and PostgreSQL.
        test: {
          ...common,
          name: 's3',
          env: { ...env, TEST_STORAGE: 's3' },
          globalSetup: ['test/support/build-releases.ts', 'test/support/start-services.ts'],
          setupFiles: 'test/support/need-services.ts',
          include: [
            'test/{cluster,server,access}/*.test.ts',
            'test/client/{deltas,encryption,folder-batches,folder-commands,folders,library,mirrors,packing,pool,transfers,whose}.test.ts',
            'test/faults/{network,processes}.test.ts',
            'test/releases/{stored,together}.test.ts',
            'test/history/{damage,deletions,history,names,quota}.test.ts',
            'test/model/*.test.ts',
            'test/store-contract.test.ts',
          ],
        },
      },
    ],
  },
})
