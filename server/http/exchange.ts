import type { Context } from 'koa'
import { HEADER } from '../../protocol/wire.js'
import type { Summary } from '../../storage/upload.js'
import { type Caller, NOBODY } from '../access/caller.js'
import { type Party, partyOf } from '../fairness/party.js'
import { describeRequest } from '../hooks/payload.js'
import type { Settings } from '../options.js'
import type { Body, Sender } from '../uploads/inputs.js'
import { clientAddress, rootUrl } from './addresses.js'
import { setForeignHeaders } from './errors.js'
import { bodyLengthOf, isHttp2 } from './request.js'
import { inviteBody } from './respond.js'

interface Address {
  requestId: string
  /** The method, after `X-HTTP-Method-Override`. */
  method: string
  /** The path within our routes: without the prefix, a link's part or history's. */
  path: string
  /** The `/s/…` or `/i/…` in front of the path, if the request came through a link. */
  linkPath: string
  /** What follows `/history/` in front of the path: a time, or `all`. */
  asOf: string | undefined
}

/** One request, with what has been learned about it. It is kept off `ctx`, which may be a host app's. */
export class Exchange implements Address {
  readonly requestId: string
  readonly method: string
  readonly path: string
  readonly linkPath: string
  readonly asOf: string | undefined
  /** The decoded value of the route's parameter. */
  parameter = ''
  caller: Caller = NOBODY
  /** For the log. */
  fileId: string | undefined
  /** For the log: what the request has changed, where its route and `fileId` do not say. */
  action: { action: string; [fact: string]: unknown } | undefined
  #party: { of: Caller; party: Party } | undefined

  constructor(
    readonly ctx: Context,
    private readonly settings: Settings,
    { requestId, method, path, linkPath, asOf }: Address,
  ) {
    this.requestId = requestId
    this.method = method
    this.path = path
    this.linkPath = linkPath
    this.asOf = asOf
  }

  get address(): string {
    return clientAddress(this.ctx, this.settings)
  }

  get party(): Party {
    if (this.#party?.of !== this.caller)
      this.#party = { of: this.caller, party: partyOf(this.caller, this.address) }
    return this.#party.party
  }

  /** The URL of our `/`, without the slash. */
  get rootUrl(): string {
    return rootUrl(this.ctx, this.settings)
  }

  fileUrl(id: string): string {
    return `${this.rootUrl}${this.linkPath}/files/${encodeURIComponent(id)}`
  }

  /** A release from before damage was recorded passes over a `failed` version, and takes an older one for the newest. */
  get overlooksDamage(): boolean {
    return this.ctx.get('user-agent') === 'longhaul'
  }

  /** Relative, so that it holds behind any proxy. */
  recordPath(id: string): string {
    const depth = this.path.split('/').length - 2
    const isBareLink = this.path === '/' && !this.ctx.path.endsWith('/')
    const root = isBareLink ? `${this.linkPath.slice('/s/'.length)}/` : '../'.repeat(depth)
    return `${root}api/files/${encodeURIComponent(id)}`
  }

  /** The caller, as the upload core takes it. */
  sender(): Sender {
    const { ctx, caller, method, path } = this
    const { hooksHttp, prefix } = this.settings
    const request = hooksHttp ? describeRequest(ctx.req, method, prefix + path + ctx.search) : undefined
    const onGaveWay = (versions: Summary[]): void => {
      const own = versions.filter(({ owner }) => owner === caller.user && !caller.link)
      if (own.length === 0 || ctx.res.headersSent) return
      const before = Number(ctx.res.getHeader(HEADER.gaveWay) ?? 0)
      ctx.set(HEADER.gaveWay, String(own.reduce((sum, { size }) => sum + size, before)))
    }
    return { caller, request, onGaveWay, onHookHeaders: (headers) => setForeignHeaders(ctx, headers) }
  }

  /** The request's body, as the upload core takes it. */
  body(): Body {
    const { req } = this.ctx
    // A chunk can be freed only if it came from the HTTP/1.1 parser and nobody else listens for it.
    const ownsChunks = !isHttp2(req) && req.listenerCount('data') === 0
    return {
      stream: req,
      party: this.party,
      length: bodyLengthOf(req),
      ownsChunks,
      onWanted: () => inviteBody(this.ctx),
    }
  }
}
