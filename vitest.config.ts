import { defineConfig } from 'vitest/config'

const common = {
  testTimeout: 90_000,
  hookTimeout: 120_000,
  // The tests run the built package as Node would, worker threads and all.
  server: { deps: { external: [/\/dist\//] } },
}
const env = { AWS_EC2_METADATA_DISABLED: 'true' }

export default defineConfig({
  test: {
    maxWorkers: 2,
    globalSetup: 'test/support/build-releases.ts',
    projects: [
      {
        test: { ...common, name: 'disk', env, include: ['test/**/*.test.ts'], exclude: ['test/cluster/**'] },
      },
      {
        // Whatever does not depend on a data directory runs a second time, on S3 and PostgreSQL.
        test: {
          ...common,
          name: 's3',
          env: { ...env, TEST_STORAGE: 's3' },
          globalSetup: 'test/support/start-services.ts',
          setupFiles: 'test/support/need-services.ts',
          include: [
            'test/{cluster,server,access}/*.test.ts',
            'test/client/{deltas,encryption,folder-batches,folder-commands,folders,library,mirrors,packing,transfers,whose}.test.ts',
            'test/faults/{network,processes}.test.ts',
            'test/releases/{stored,together}.test.ts',
            'test/store-contract.test.ts',
          ],
        },
      },
    ],
  },
})
