/** Signing in through a real provider, approving a command, and managing people, in Chromium. */
import { expect, test } from 'vitest'
import { audit, choose, DONE, openPage, press, see, signIn } from '../support/browser'
import { MiB, noise, sourceFile, tempDir } from '../support/files'
import { bearer, store } from '../support/http'
import { httpProxy } from '../support/http-proxy'
import { signInAs, startProvider, verified } from '../support/oidc'
import { until } from '../support/processes'
import { ok, startServer } from '../support/server'

const ACCOUNTS = {
  ann: verified('ann@example.com', { name: 'Ann <b>Admin</b>', groups: ['ops'] }),
  alice: verified('alice@example.com', { name: 'Alice' }),
  guest: verified('guest@other.test'),
}

async function withProvider(args = [], users = {}) {
  const provider = await startProvider(ACCOUNTS)
  const rules = ['--oidc-allow', 'domain:example.com', '--oidc-admin', 'group:ops']
  const server = await startServer([...provider.args, ...rules, ...args], { users })
  provider.trust(server.url)
  return { provider, server }
}

async function signOn(page, account, link = 'single sign-on') {
  await page.getByRole('link', { name: link }).click()
  await page.getByLabel('Account').fill(account)
  await press(page, 'Next')
}

const dialog = (page, name) => page.getByRole('dialog', { name })

test('a newcomer logs a command in by single sign-on, behind a prefix, and later revokes it', async (context) => {
  const { provider, server } = await withProvider(['--behind-proxy'])
  const proxy = await httpProxy(server.port, {
    prefix: '/files-here',
    headers: { 'x-forwarded-prefix': '/files-here' },
  })
  const root = `${proxy.url}/files-here`
  provider.trust(root)
  const env = { LONGHAUL_CONFIG_DIR: await tempDir(), LONGHAUL_SERVER: '' }
  const login = server.startCli(['login', root, '--browser', '--json'], { env })
  const { url, code } = await until(() => login.json)

  const page = await openPage(context, url)
  await see(page, 'Sign in to log in a command')
  await audit(page, 'sign-on')
  await signOn(page, 'alice')
  await page.getByLabel('The code').fill('bbbb-bbbb')
  await press(page, 'Continue')
  await see(page, 'No command is waiting with that code')
  await audit(page, 'login-code')
  await page.getByLabel('The code').fill(code.toLowerCase())
  await press(page, 'Continue')
  await see(page, 'Alice (alice@example.com)')
  await see(page, 'You revoke it')
  await see(page, 'the same address as this browser')
  await audit(page, 'login-approval')
  await press(page, 'Approve')
  await see(page, 'The command is logged in')
  expect(ok(await login.done).json).toMatchObject({ user: 'alice@example.com' })
  ok(await server.cli(['upload', (await sourceFile(5)).path, '--name', 'by-command'], { env }))

  await page.getByRole('link', { name: 'Go to your files' }).click()
  await see(page, 'by-command')
  await choose(page, 'Choose files', (await sourceFile(3 * MiB)).path)
  await see(page, DONE)
  expect(await page.getByRole('button', { name: 'People' }).count()).toBe(0)
  await press(page, 'Tokens')
  await see(page, 'A signed-in browser (in use here)')
  await audit(page, 'tokens')
  await press(page, 'Revoke: longhaul login on')
  await press(dialog(page, 'Revoke the token?'), 'Revoke')
  await page.getByText('longhaul login on').first().waitFor({ state: 'detached' })
  expect((await server.cli(['ls'], { env })).code).toBe(1)

  await press(page, 'New token')
  await page.getByLabel('Upload and delete').uncheck()
  await page.getByLabel('Works for').selectOption({ label: '30 days' })
  await audit(page, 'new-token')
  await press(page, 'Make the token')
  const session = await server.client({ token: await page.getByLabel('The token').inputValue() }).session()
  expect(session).toMatchObject({
    user: 'alice@example.com',
    scopes: ['read'],
    expiresAt: expect.any(String),
  })
})

test('a wrong state, audience, issuer, nonce or key and an expired token let nobody in, and a rotated key does', async (context) => {
  const { provider, server } = await withProvider()
  const page = await openPage(context, server.url)
  const attempt = async () => {
    await page.context().clearCookies()
    await page.goto(server.url)
    await signOn(page, 'alice')
  }
  const expectRefusal = async (reason) => {
    await see(page, 'The sign-in could not be completed')
    expect((await page.request.get(`${server.url}/api/session`)).status(), reason).toBe(401)
    await until(() =>
      server.process.stdout
        .split('\n')
        .some((line) => /a sign-in failed/.test(line) && line.includes(reason)),
    )
  }
  for (const [claim, value] of [
    ['aud', 'another-client'],
    ['iss', 'http://127.0.0.1:1'],
    ['exp', Math.floor(Date.now() / 1000) - 120],
    ['nonce', 'another'],
  ]) {
    provider.tamper = (claims) => ({ ...claims, [claim]: value })
    await attempt()
    await expectRefusal(`\\"${claim}\\"`)
  }
  Object.assign(provider, { tamper: (claims) => claims, forgedKey: provider.newKey() })
  await attempt()
  await expectRefusal('signature')
  Object.assign(provider, { tamper: undefined, forgedKey: undefined })

  // Somebody else's browser was on its way back, and this one is sent there in its place.
  let theirs = ''
  await signInAs(server, 'ann', (url) => {
    theirs = url
    if (url.startsWith(`${server.url}/api/access/oidc/callback`)) throw new Error('Not followed.')
    return url
  }).catch(() => {})
  await page.context().clearCookies()
  await page.goto(`${server.url}/api/access/oidc/start`)
  await page.goto(theirs)
  await expectRefusal('its state is not of a sign-in')
  await audit(page, 'sign-on-failed')

  for (let round = 0; round < 2; round++) {
    await attempt()
    await see(page, 'Sign out')
    provider.rotateKey()
  }
  await press(page, 'Sign out')
  await see(page, 'Sign in with single sign-on')
  provider.isDown = true
  await server.restart()
  await page.goto(server.url)
  await page.getByRole('link', { name: 'single sign-on' }).click()
  await see(page, 'The identity provider cannot be reached')
})

test('an admin links, adds, changes and disables people', async (context) => {
  const { server } = await withProvider([], { alice: ['--quota', '10M'] })
  await store(server, noise(4 * MiB), { filename: 'old-work' }, bearer(server.tokens.alice))
  const hers = await openPage(context, server.url)
  await signOn(hers, 'guest')
  await see(hers, 'Your account is not let in here')
  await signOn(hers, 'alice', 'Use another account')
  await see(hers, 'Ask an admin to link you to it')
  await audit(hers, 'needs-link')

  const page = await openPage(context, server.url)
  await signOn(page, 'ann')
  await press(page, 'People (2 waiting)')
  await see(page, 'Ann <b>Admin</b> (you)')
  await see(page, '4.0 MiB of 10.0 MiB used')
  await audit(page, 'people')
  await press(page, 'Dismiss: guest@other.test')
  await page.getByRole('button', { name: 'Dismiss: guest@other.test' }).waitFor({ state: 'detached' })
  await press(page, 'Let in: alice@example.com')
  await page.getByRole('combobox', { name: 'As' }).selectOption('alice')
  await see(page, "They get all of this user's files")
  await audit(page, 'let-in')
  await press(dialog(page, 'Let in'), 'Let in')
  await page.getByText('Waiting to be let in').waitFor({ state: 'detached' })
  await hers.getByRole('link', { name: 'single sign-on' }).click()
  await see(hers, 'old-work')

  await press(page, 'Change: Alice')
  await page.getByLabel('Quota in GiB').fill('2')
  await audit(page, 'change-person')
  await press(page, 'Save')
  await see(page, '4.0 MiB of 2.0 GiB used')
  await press(page, 'Disable: Ann')
  await press(dialog(page, 'Disable Ann'), 'Disable')
  await see(page, 'without an admin who can sign in')
  await press(page, 'Keep')
  await press(page, 'Disable: Alice')
  await press(dialog(page, 'Disable Alice'), 'Disable')
  await page.getByRole('button', { name: 'Enable: Alice' }).waitFor()
  await hers.reload()
  await hers.getByRole('link', { name: 'single sign-on' }).click()
  await see(hers, 'An admin has disabled your user')

  await press(page, 'Add a person')
  await page.getByLabel('User name').fill('bea')
  await press(dialog(page, 'Add a person'), /^Add$/)
  const token = await page.getByLabel('The token').inputValue()
  await audit(page, 'first-token')
  await hers.getByText('Sign in with a token').click()
  await signIn(hers, token)
  expect(hers.url()).toBe(`${server.url}/`)
})

test('a command is approved after signing in with a token, on a server that is open to guests too', async (context) => {
  const server = await startServer(['--open'], { users: { bob: [] } })
  const login = server.startCli(['login', server.url, '--browser', '--json'], {
    env: { LONGHAUL_CONFIG_DIR: await tempDir() },
  })
  const { url, code } = await until(() => login.json)
  const page = await openPage(context, url)
  await page.getByLabel('Access token').fill(server.tokens.bob)
  await page.keyboard.press('Enter')
  await page.getByLabel('The code').fill(code)
  await page.keyboard.press('Enter')
  await press(page, 'Approve')
  expect(ok(await login.done).json).toMatchObject({ user: 'bob' })
})
