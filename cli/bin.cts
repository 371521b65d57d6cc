#!/usr/bin/env node
require('../platform/tuning/thread-pool.cjs')
require('../platform/tuning/v8-flags.cjs')
// The build bundles `main.ts` and the client into this file, which loads in a third of the time.
void require('./bundle.cjs').main(process.argv.slice(2))
