#!/usr/bin/env node
require('../platform/tuning/thread-pool.cjs')
require('../platform/tuning/v8-flags.cjs')
void import('./main.js').then(({ main }) => main(process.argv.slice(2)))
