/**
 * Tells a link's maker, and the operator's hooks, of a finished submission and of a share's first whole download. Both
 * go through an outbox, so a mail server that is down delays them and nothing else.
 */
import type { Store } from '../../storage/store.js'
import type { Profiles } from '../access/profiles.js'
import type { Hooks } from '../hooks/hooks.js'
import { type Intent, Outbox } from '../hooks/outbox.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { Settings } from '../options.js'
import { allow } from './allowance.js'
import { hookOf, idOf, type LinkEvent, mailOf, paragraphs } from './events.js'

const LAST_FOR_NOW =
  'So many notices have gone to you that the next ones are left out for a while. The page shows everything.'
const WAY_OUT =
  'To get no more of these, turn notices off under "Settings" in the page, or run:\n  longhaul profile --notices off'

/** The address is looked up as it is sent, so a user can still mend it, or turn notices off. */
interface Letter {
  user: string
  subject: string
  text: string
}

interface Dependencies {
  settings: Settings
  store: Store
  hooks: Hooks
  profiles: Profiles
  metrics: Metrics
  closing: AbortSignal
}

export class Notices {
  private constructor(
    private readonly deps: Dependencies,
    private readonly outbox?: Outbox<Letter>,
  ) {}

  static async open(deps: Dependencies): Promise<Notices> {
    const { settings, store, profiles, metrics, closing } = deps
    const { smtpUrl, mailFrom, title = 'Longhaul', logger } = settings
    if (!smtpUrl || !mailFrom) return new Notices(deps)
    const { Mailer, Undeliverable } = await import('./mailer.js')
    const mailer = new Mailer(smtpUrl, { name: title, address: mailFrom })
    const send = async (id: string, { user, subject, text }: Letter): Promise<void> => {
      const { email, isSilent } = await profiles.of(user)
      if (!email || isSilent) return
      try {
        await mailer.send({ id, to: email, subject, text }, closing)
        metrics.hooks.add('notice', 'delivered')
      } catch (error) {
        metrics.hooks.add('notice', 'failed')
        if (!(error instanceof Undeliverable)) throw error
        logger.warn({ noticeId: id, user, reason: error.message }, "the mail server refused a user's address")
      }
    }
    const confirm = async (
      letter: Letter,
      upload?: { sha256: string | null },
    ): Promise<Letter | undefined> => (upload?.sha256 ? letter : undefined)
    return new Notices(
      deps,
      new Outbox(store, { collection: 'notices', noun: 'notice', confirm, send }, logger, closing),
    )
  }

  get hearsOfSubmissions(): boolean {
    return this.outbox !== undefined || this.deps.hooks.wants('submission-finished')
  }

  /** Makes `change`, and sees to it that the notices of `events` follow, even across a crash. They are of one link. */
  async around(events: LinkEvent[], change: () => Promise<void>): Promise<void> {
    if (events.length === 0) return change()
    const hooks = new Map(events.map((event) => [idOf(event), intentOf(event, hookOf(event))]))
    const letters = await this.#lettersOf(events)
    await this.deps.hooks.aroundLinkEvents(hooks, () => this.outbox?.around(letters, change) ?? change())
  }

  async deliverUntilClosed(): Promise<void> {
    await this.outbox?.deliverUntilClosed()
  }

  async #lettersOf(events: LinkEvent[]): Promise<Map<string, Intent<Letter>>> {
    const { settings, store, profiles } = this.deps
    const { owner: user, id: link, home } = (events[0] as LinkEvent).link
    const letters = new Map<string, Intent<Letter>>()
    const { email, isSilent } = await profiles.of(this.outbox ? user : null)
    if (user === null || !email || isSilent) return letters
    const allowed = await allow(
      store.registry,
      user,
      events.map((event) => ({ id: idOf(event), link })),
    )
    for (const event of events) {
      const isLast = allowed.get(idOf(event))
      if (isLast === undefined) continue
      const { subject, text } = mailOf(event, settings.publicUrl ?? home)
      const whole = `${paragraphs(text, isLast && LAST_FOR_NOW, WAY_OUT)}\n`
      letters.set(idOf(event), intentOf(event, { user, subject, text: whole }))
    }
    return letters
  }
}

function intentOf<Payload>({ upload }: LinkEvent, payload: Payload): Intent<Payload> {
  return { payload, fileId: upload?.id, fileCreatedAt: upload?.createdAt }
}
