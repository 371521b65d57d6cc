import { describe, test } from 'vitest'
import { isOnS3 } from './shared-storage'

const nothing = Object.assign(() => {}, { each: () => () => {}, for: () => () => {} })

/** For what the store has no part in, within a file that runs on both. These run on a directory only. */
export const testOnce = isOnS3 ? nothing : test
export const describeOnce = isOnS3 ? nothing : describe
