import { generateKeyPairSync, randomUUID, sign } from 'node:crypto'
import { text } from 'node:stream/consumers'
import Provider from 'oidc-provider'
import { listen, send } from './http'

export const CLIENT = { id: 'long-haul.client', secret: 'a secret: 100% + more' }

const newKey = () => ({
  kid: randomUUID(),
  privateKey: generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey,
})

/**
 * A real identity provider. `accounts` are claims by subject, and can be changed at any time. So can `isDown`, and
 * `tamper(claims)`, whose result is signed in place of each ID token: with `forgedKey` if that is set.
 */
export async function startProvider(accounts = {}, options = {}) {
  let handle = null
  let key = newKey()
  let roots = []
  const { url } = await listen((request, response) =>
    provider.isDown ? request.socket.destroy() : handle(request, response),
  )
  const build = () => {
    const real = new Provider(url, {
      clients: [
        {
          client_id: CLIENT.id,
          client_secret: CLIENT.secret,
          redirect_uris: roots.map((root) => `${root}/api/access/oidc/callback`),
        },
      ],
      jwks: { keys: [{ ...key.privateKey.export({ format: 'jwk' }), kid: key.kid }] },
      claims: {
        email: ['email', 'email_verified'],
        profile: ['name', 'preferred_username'],
        groups: ['groups'],
      },
      cookies: { keys: ['for the test'] },
      features: { devInteractions: { enabled: false } },
      pkce: { required: () => true },
      ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
      findAccount: (_ctx, sub) => ({ accountId: sub, claims: () => ({ sub, ...accounts[sub] }) }),
      ...options,
    })
    real.use(async (ctx, next) => {
      if (ctx.path.startsWith('/interaction/')) return askWho(real, ctx)
      await next()
      if (ctx.path === '/token' && ctx.body.id_token && provider.tamper)
        ctx.body.id_token = resigned(ctx.body.id_token, provider.tamper, provider.forgedKey ?? key)
    })
    handle = real.callback()
  }
  const provider = {
    url,
    accounts,
    isDown: false,
    tamper: undefined,
    forgedKey: undefined,
    newKey,
    args: ['--oidc-issuer', url, '--oidc-client-id', CLIENT.id, '--oidc-client-secret', CLIENT.secret],
    /** Registers the servers at these addresses. */
    trust(...urls) {
      roots = urls
      build()
    },
    rotateKey() {
      key = newKey()
      build()
    },
  }
  provider.trust('http://127.0.0.1')
  return provider
}

/** The provider's own page. Its built-in one loads fonts from the internet. */
async function askWho(real, ctx) {
  if (ctx.method === 'GET') {
    ctx.type = 'html'
    ctx.body = '<form method="post"><label>Account <input name="sub"></label><button>Next</button></form>'
    return
  }
  const { params } = await real.interactionDetails(ctx.req, ctx.res)
  const accountId = new URLSearchParams(await text(ctx.req)).get('sub')
  const grant = new real.Grant({ accountId, clientId: params.client_id })
  grant.addOIDCScope(params.scope)
  const result = accountId
    ? { login: { accountId }, consent: { grantId: await grant.save() } }
    : { error: 'access_denied' }
  ctx.status = 303
  ctx.redirect(await real.interactionResult(ctx.req, ctx.res, result))
}

function resigned(token, tamper, { privateKey }) {
  const [header, payload] = token.split('.')
  const claims = tamper(JSON.parse(Buffer.from(payload, 'base64url')))
  const signed = `${header}.${Buffer.from(JSON.stringify(claims)).toString('base64url')}`
  return `${signed}.${sign('sha256', Buffer.from(signed), privateKey).toString('base64url')}`
}

/**
 * Signs in as a new browser would. Returns the `failure` that the page would show, or the `headers` of the session and who
 * its `user` is. `reroute` may change each address on the way.
 */
export async function signInAs(server, sub, reroute = (url) => url) {
  const jar = new Map()
  const headers = () => ({ cookie: [...jar].map((pair) => pair.join('=')).join('; ') })
  let url = new URL(`${server.url}/api/access/oidc/start`)
  while (url.pathname !== '/') {
    const isForm = url.pathname.startsWith('/interaction/')
    const answer = await send(
      isForm ? 'POST' : 'GET',
      reroute(url.href),
      headers(),
      isForm ? `sub=${sub}` : undefined,
    )
    if (!answer.headers.location) throw new Error(`${url} answered ${answer.status}: ${answer.text}`)
    for (const line of answer.headers['set-cookie'] ?? []) jar.set(...line.split(';')[0].split('='))
    url = new URL(answer.headers.location, url)
  }
  const failure = url.searchParams.get('sign-in') ?? undefined
  const { user, scopes } = (await send('GET', `${server.url}/api/session`, headers())).json
  return { failure, user, scopes, headers: headers() }
}

export const verified = (email, more = {}) => ({ email, email_verified: true, ...more })
