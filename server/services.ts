import type { Store } from '../storage/store.js'
import type { Gate } from './access/gate.js'
import { Damage } from './damage/damage.js'
import type { DeliveryFolder } from './delivery/folder.js'
import { History } from './history/history.js'
import { Timeline } from './history/timeline.js'
import type { Hooks } from './hooks/hooks.js'
import { ConnectionShares } from './http/connection-shares.js'
import { Health } from './monitoring/health.js'
import type { Metrics } from './monitoring/metrics.js'
import type { TransferMonitor } from './monitoring/transfers.js'
import type { Settings } from './options.js'
import { Admission } from './uploads/admission.js'
import { Lifecycle } from './uploads/lifecycle.js'
import { Pieces } from './uploads/pieces.js'
import { Receiver } from './uploads/receiver.js'
import { Uploads } from './uploads/uploads.js'
import { Verdicts } from './uploads/verdicts.js'
import { UploadWatcher } from './uploads/watcher.js'

interface Foundations {
  settings: Settings
  store: Store
  gate: Gate
  monitor: TransferMonitor
  metrics: Metrics
  /** Aborted when the server starts to shut down. */
  closing: AbortSignal
}

/** The long-lived parts of one server. A route's handler picks what it needs, and passes on no more than that. */
export interface Services extends Foundations {
  uploads: Uploads
  pieces: Pieces
  shares: ConnectionShares
  admission: Admission
  lifecycle: Lifecycle
  verdicts: Verdicts
  watcher: UploadWatcher
  health: Health
  timeline: Timeline
  history: History
  damage: Damage
}

export function createServices(foundations: Foundations, hooks: Hooks, folder?: DeliveryFolder): Services {
  const { settings, store, gate, monitor, metrics, closing } = foundations
  const timeline = new Timeline(store)
  const history = new History(store, settings.logger, metrics)
  const lifecycle = new Lifecycle({ settings, store, hooks, metrics, closing, folder, timeline, history })
  const damage = new Damage(store, lifecycle, settings.logger, metrics)
  const watcher = new UploadWatcher(store, settings.idleTimeout, closing)
  const verdicts = new Verdicts(watcher, lifecycle)
  const admission = new Admission(settings, store, hooks, history, gate)
  const receiver = new Receiver(admission, lifecycle, monitor, history)
  const uploads = new Uploads({ store, admission, receiver, lifecycle, verdicts, closing })
  const pieces = new Pieces({ settings, store, admission, receiver, lifecycle, history, watcher, closing })
  const health = new Health(store)
  return {
    ...foundations,
    uploads,
    pieces,
    shares: new ConnectionShares(settings),
    admission,
    lifecycle,
    verdicts,
    watcher,
    health,
    timeline,
    history,
    damage,
  }
}
