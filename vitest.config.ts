import { defineConfig } from 'vitest/config'

const common = {
  testTimeout: 90_000,
  hookTimeout: 120_000,
  env: { AWS_EC2_METADATA_DISABLED: 'true' },
  // The tests run the built package as Node would, worker threads and all.
  server: { deps: { external: [/\/dist\//] } },
}

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [{ test: { ...common, name: 'disk', include: ['test/**/*.test.ts'] } }],
  },
})
