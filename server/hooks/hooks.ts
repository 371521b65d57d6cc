import { createHash, randomBytes, randomUUID } from 'node:crypto'
import { checkMetadata } from '../../protocol/metadata.js'
import { Problem, unavailable } from '../../protocol/problems.js'
import type { Registry, Store } from '../../storage/store.js'
import { hasStepDue, isPart, type Upload } from '../../storage/upload.js'
import { senderOf } from '../fairness/party.js'
import type { Metrics } from '../monitoring/metrics.js'
import type { HookEvent, Settings } from '../options.js'
import { HookEndpoint } from './endpoint.js'
import { type Courier, type Intent, Outbox } from './outbox.js'
import {
  type HookPayload,
  type HookReply,
  type HookRequest,
  type LinkPayload,
  parseReply,
  payloadOf,
  storageOf,
  withoutCredentials,
} from './payload.js'

const TUSD_EVENTS: readonly HookEvent[] = ['pre-create', 'post-finish', 'post-terminate']

type Payload = HookPayload | LinkPayload

/** A refusal by `pre-create`. As in tusd, the receiver may choose the status and the body. */
export class HookRejection extends Problem {
  override readonly status: number
  readonly body: string | undefined

  constructor({ StatusCode: status, Body: body, Header: headers }: HookReply['HTTPResponse'] = {}) {
    super('upload_rejected', 'The server does not accept this upload.', { headers: headers ?? {} })
    this.status = Number.isInteger(status) && status && status >= 400 && status <= 599 ? status : 400
    this.body = typeof body === 'string' && body ? body : undefined
  }
}

export function storedHooksSecret(registry: Registry): Promise<string> {
  return registry.putIfAbsent('secrets', 'hooks', `whsec_${randomBytes(32).toString('base64')}`)
}

/** Does nothing unless a receiver is configured. */
export class Hooks {
  #endpoint: HookEndpoint | undefined
  #outbox: Outbox<Payload> | undefined
  #events: readonly HookEvent[] = []

  private constructor(
    private readonly store: Store,
    private readonly metrics: Metrics,
  ) {}

  static async open(
    settings: Settings,
    store: Store,
    metrics: Metrics,
    closing: AbortSignal,
  ): Promise<Hooks> {
    const hooks = new Hooks(store, metrics)
    if (!settings.hooksHttp) return hooks
    const secret = settings.hooksSecret || (await storedHooksSecret(store.registry))
    hooks.#events = settings.hooksEvents ?? TUSD_EVENTS
    hooks.#endpoint = new HookEndpoint(settings.hooksHttp, secret)
    hooks.#outbox = new Outbox(store, hooks.#courierTo(hooks.#endpoint), settings.logger, closing)
    return hooks
  }

  wants(event: HookEvent): boolean {
    return this.#events.includes(event)
  }

  /** Asks the receiver. Returns the upload as it should be created, and headers for the client. */
  async preCreate(
    upload: Upload,
    request?: HookRequest,
  ): Promise<{ upload: Upload; headers: Record<string, string> }> {
    if (!this.#endpoint || !this.wants('pre-create')) return { upload, headers: {} }
    let reply: HookReply
    try {
      const text = await this.#endpoint.send(randomUUID(), payloadOf('pre-create', upload, request))
      reply = parseReply(text)
      this.metrics.hooks.add('pre-create', 'delivered')
    } catch (error) {
      this.metrics.hooks.add('pre-create', 'failed')
      throw unavailable('The service that approves uploads did not answer. Try again shortly.', error)
    }
    if (reply.RejectUpload) throw new HookRejection(reply.HTTPResponse ?? undefined)
    const headers = reply.HTTPResponse?.Header ?? {}
    const changed = reply.ChangeFileInfo?.MetaData
    if (!changed) return { upload, headers }
    const metadata = Object.fromEntries(
      Object.entries(changed).map(([key, value]) => [key, String(value ?? '')]),
    )
    // What the sender declared is the sender's to be sure of.
    if (upload.metadata.sha256) metadata.sha256 = upload.metadata.sha256
    return { upload: { ...upload, metadata: checkMetadata(metadata), metadataHeader: undefined }, headers }
  }

  /** Makes `change`, and sees to it that the hook follows, even across a crash. If a step is due, the step calls this again. */
  async around(
    type: 'post-finish' | 'post-terminate',
    uploads: Upload[],
    request: HookRequest | undefined,
    change: () => Promise<void>,
    deliveredPath?: string,
  ): Promise<void> {
    if (!this.#outbox || !this.wants(type)) return change()
    const stored = request && withoutCredentials(request)
    const intents = new Map<string, Intent<Payload>>()
    for (const upload of uploads) {
      // A receiver would take an empty folder or a link for a file.
      const isReported =
        !upload.kind &&
        (type === 'post-finish' ? upload.sha256 && !upload.inherited && !hasStepDue(upload) : !isPart(upload))
      if (!isReported) continue
      const payload = payloadOf(type, upload, stored)
      if (deliveredPath) payload.Event.Upload.DeliveredPath = deliveredPath
      const location = type === 'post-terminate' ? await this.store.locate(upload) : undefined
      if (location) payload.Event.Upload.Storage = storageOf(location)
      const id = createHash('sha256')
        .update(`${type} ${upload.id} ${upload.createdAt}`)
        .digest('hex')
        .slice(0, 32)
      intents.set(id, {
        payload,
        fileId: upload.id,
        fileCreatedAt: upload.createdAt,
        sender: senderOf(upload),
      })
    }
    await this.#outbox.around(intents, change)
  }

  /** The same for events of links, by their hooks' ids. */
  aroundLinkEvents(intents: Map<string, Intent<LinkPayload>>, change: () => Promise<void>): Promise<void> {
    const wanted = new Map([...intents].filter(([, { payload }]) => this.wants(payload.Type)))
    return this.#outbox ? this.#outbox.around(wanted, change) : change()
  }

  async deliverUntilClosed(): Promise<void> {
    await this.#outbox?.deliverUntilClosed()
  }

  #courierTo(endpoint: HookEndpoint): Courier<Payload> {
    return {
      collection: 'hooks',
      noun: 'hook',
      isOfDeletion: ({ Type }) => Type === 'post-terminate',
      confirm: (payload, upload) => this.#confirm(payload, upload),
      send: async (id, payload, closing) => {
        try {
          await endpoint.send(id, payload, closing)
          this.metrics.hooks.add(payload.Type, 'delivered')
        } catch (error) {
          this.metrics.hooks.add(payload.Type, 'failed')
          throw error
        }
      },
    }
  }

  async #confirm(payload: Payload, upload: Upload | undefined): Promise<Payload | 'later' | undefined> {
    if (payload.Type === 'post-terminate') return upload ? undefined : payload
    if (payload.Type !== 'post-finish') return upload?.sha256 ? payload : undefined
    // A delivered file is there even if the stored one has gone since.
    if (!upload) return payload.Event.Upload.DeliveredPath ? payload : undefined
    if (!upload.sha256) return undefined
    const location = await this.store.locate(upload)
    if (!location) return 'later'
    payload.Event.Upload.Storage = storageOf(location)
    return payload
  }
}
