import { MiB } from '../protocol/wire.js'

/** Never written to, so it takes no memory. */
export const ZEROS: Buffer = Buffer.alloc(MiB)
