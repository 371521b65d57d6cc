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
  'test/{packing,platform,protocol,server}/*.test.ts',
  'test/server/{fairness,protocols}/*.test.ts',
  'test/{server/access/ownership,server/links/links,docs/reference,properties}.test.ts',
  'test/cli/{login,usage}.test.ts',
  'test/client/{transfers,pool/ceiling,pool/governor}.test.ts',
  'test/client/folder/{commands,decide,owners,transfers}.test.ts',
  'test/storage/{contract,disk-index}.test.ts',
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
          exclude: [...QUICK, 'test/storage/cluster/**'],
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
            'test/{server,storage/cluster,model}/**/*.test.ts',
            'test/client/{deltas,library,packing,same-again,transfers,encryption/files,pool/transfers}.test.ts',
            'test/client/folder/{batches,commands,mirrors,owners,transfers}.test.ts',
            'test/faults/{network,processes}.test.ts',
            'test/releases/{stored,together}.test.ts',
            'test/storage/contract.test.ts',
          ],
          exclude: [
            'test/server/{closed-sockets,embedding,visits,fairness/rules,history/guards,links/large-zip}.test.ts',
          ],
        },
      },
    ],
  },
})
