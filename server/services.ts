import type { Store } from '../storage/store.js'
import type { Gate } from './access/gate.js'
import { Levels } from './browse/levels.js'
import { Damage } from './damage/damage.js'
import { ConnectionShares } from './fairness/connection-shares.js'
import type { Connections } from './fairness/connections.js'
import { History } from './history/history.js'
import { Timeline } from './history/timeline.js'
import type { Hooks } from './hooks/hooks.js'
import { InvitationRoom } from './invitations/room.js'
import { Submissions } from './invitations/submissions.js'
import { Health } from './monitoring/health.js'
import type { Metrics } from './monitoring/metrics.js'
import type { TransferMonitor } from './monitoring/transfers.js'
import type { Notices } from './notices/notices.js'
import type { Settings } from './options.js'
import type { Branding } from './page/branding.js'
import { Thumbnails } from './page/thumbnails.js'
import { LinkAllowance } from './shares/allowance.js'
import { Jobs } from './shares/jobs.js'
import { LinkHistories } from './shares/link-history.js'
import type { Provider } from './team/provider.js'
import { Team } from './team/team.js'
import { Admission } from './uploads/admission.js'
import { Finisher } from './uploads/finisher.js'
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
  hooks: Hooks
  monitor: TransferMonitor
  metrics: Metrics
  notices: Notices
  branding: Branding
  provider: Provider | undefined
  /** Undefined in a host app, whose connections are its own. */
  connections: Connections | undefined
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
  finisher: Finisher
  verdicts: Verdicts
  watcher: UploadWatcher
  health: Health
  timeline: Timeline
  history: History
  damage: Damage
  submissions: Submissions
  room: InvitationRoom
  linkHistories: LinkHistories
  linkAllowance: LinkAllowance
  levels: Levels
  team: Team
  jobs: Jobs
  thumbnails: Thumbnails
}

export function createServices(foundations: Foundations): Services {
  const { settings, store, gate, monitor, metrics, notices, closing } = foundations
  const timeline = new Timeline(store)
  const history = new History(store, settings.logger, metrics)
  const submissions = new Submissions(store, gate.links, notices)
  const room = new InvitationRoom(store, gate.links, settings.idleTimeout)
  const basics = { ...foundations, timeline, history, submissions, room }
  const lifecycle = new Lifecycle(basics)
  const finisher = new Finisher({ ...basics, lifecycle })
  const damage = new Damage(store, lifecycle, settings.logger, metrics)
  const watcher = new UploadWatcher(store, settings.idleTimeout, closing)
  const verdicts = new Verdicts(watcher, finisher)
  const admission = new Admission({ ...basics, lifecycle })
  const receiver = new Receiver(admission, lifecycle, monitor, history)
  const core = { ...basics, lifecycle, finisher, watcher, verdicts, admission, receiver }
  return {
    ...core,
    damage,
    uploads: new Uploads(core),
    pieces: new Pieces(core),
    shares: new ConnectionShares(settings.maxConnections),
    health: new Health(store),
    linkHistories: new LinkHistories(store, gate.links, notices, settings.logger),
    linkAllowance: new LinkAllowance(gate.links, admission),
    team: new Team(settings, store.registry, { gate, store }),
    levels: new Levels(store),
    jobs: new Jobs(store.registry),
    thumbnails: new Thumbnails(store),
  }
}
