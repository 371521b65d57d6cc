/** The engine is written for Node's Buffer. The worker's build gives it this one. */
export { Buffer } from 'buffer'
