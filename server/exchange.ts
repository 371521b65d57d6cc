import type { Context } from 'koa'
import type { Store } from '../storage/store.js'
import type { Caller } from './access/caller.js'
import type { Gate } from './access/gate.js'
import type { Activity } from './activity.js'
import type { Changes } from './changes.js'
import type { Health } from './health.js'
import type { Hooks } from './hooks/hooks.js'
import type { Lifecycle } from './lifecycle.js'
import type { Metrics } from './metrics.js'
import type { Settings } from './options.js'

/** The long-lived parts of one server. */
export interface Services {
  settings: Settings
  store: Store
  gate: Gate
  hooks: Hooks
  lifecycle: Lifecycle
  changes: Changes
  activity: Activity
  metrics: Metrics
  health: Health
  /** Aborted when the server starts to shut down. */
  closing: AbortSignal
}

/** One request, with what has been learned about it. It is kept off `ctx`, which may be a host app's. */
export interface Exchange extends Services {
  ctx: Context
  requestId: string
  /** The method, after `X-HTTP-Method-Override`. */
  method: string
  /** The path within our routes: without the prefix or a link's part. */
  path: string
  /** The `/s/…` or `/i/…` in front of the path, if the request came through a link. */
  linkPath: string
  /** The decoded value of the route's parameter. */
  parameter: string
  caller: Caller
  /** For the log. */
  fileId?: string
}
