/** A folder's many small file operations, in a thread of their own. */
import { offer } from '../../platform/thread.js'
import { list, read, stat } from './worker/reading.js'
import { save } from './worker/saving.js'

export const jobs = { list, stat, read, save }

offer(jobs)
