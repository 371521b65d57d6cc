import { Thread } from '../../platform/thread.js'
import type { jobs } from './file-worker.js'
import { SOURCE } from './file-worker-source.js'

export const fileThread: Thread<typeof jobs> = new Thread(SOURCE)
