#!/usr/bin/env node
require('../platform/tuning/thread-pool.cjs')
require('../platform/tuning/v8-flags.cjs')
// The build makes this of `main.ts` and the client. As one file they load in a third of the time.
void require('./bundle.cjs').main(process.argv.slice(2))
