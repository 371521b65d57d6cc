/** Signing in, logging in and disabling, when each request may reach another node. */
import { expect, test } from 'vitest'
import { bearer, create, openPatch, send } from '../../support/http'
import { signInAs, startProvider, verified } from '../../support/oidc'
import { startServer } from '../../support/server'
import { sharedStorage } from '../../support/shared-storage'

test('a sign-in, a login and a disabling may each begin on one node and end on another', async () => {
  const provider = await startProvider({ 1: verified('ann@example.com') })
  const shared = await sharedStorage()
  const args = [...provider.args, '--oidc-allow', 'everyone', '--token', 'operator']
  const a = await startServer(args, { shared })
  const b = await startServer([...args, '--public-url', a.url], { shared })
  provider.trust(a.url)
  const returnToB = (url) =>
    url.startsWith(`${a.url}/api/access/oidc/callback`) ? url.replace(a.url, b.url) : url
  const sessions = await Promise.all([signInAs(a, 1, returnToB), signInAs(a, 1), signInAs(a, 1, returnToB)])
  expect(sessions.map(({ user }) => user)).toEqual(Array(3).fill('ann@example.com'))

  const onCode = ({ code }) => send('POST', `${b.url}/api/access/logins/${code}`, sessions[0].headers)
  const token = await a.client().team.login({ onCode })
  const upload = openPatch(await create(a, 9, bearer(token)), 0, 9, 'x', bearer(token))
  await a.reached(1, token)
  await b.client({ token: 'operator' }).team.changePerson('ann@example.com', { disabled: true })
  expect((await upload.answer).status).toBe(401)
  expect((await send('GET', `${a.url}/api/session`, sessions[1].headers)).status).toBe(401)
})

test('of two admins who step down at once on two nodes, one stays', async () => {
  const shared = await sharedStorage()
  const a = await startServer([], { shared, users: { ann: ['--scope', 'admin'] } })
  const b = await startServer([], { shared })
  let token = a.tokens.ann
  for (let round = 0; round < 10; round++) {
    const made = await a.client({ token }).team.createToken({ user: `admin${round}`, scopes: ['admin'] })
    const stepDown = async (node, own) => {
      const client = node.client({ token: own })
      return client.team.changePerson((await client.session()).user, { admin: false })
    }
    const outcomes = await Promise.allSettled([stepDown(a, token), stepDown(b, made.token)])
    expect(outcomes.map(({ reason }) => reason?.code).sort()).toEqual(['last_admin', undefined])
    if (outcomes[1].reason) token = made.token
  }
})
