/** The main paths in WebKitGTK. Its driver can neither pick a folder nor save a download. */
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MiB, sha256 } from '../support/files'
import { send } from '../support/http'
import { zipAt } from '../support/links'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { describeTree, makeTree } from '../support/trees'
import { openWebKit } from '../support/webkit'

const ENTER = '\ue007'

test('a submission survives a cut and a reload, and its owner sees who sent it', async (context) => {
  const server = await startServer([], { users: { alice: [] } })
  const link = await tcpProxy(server.port, { up: { rate: MiB / 2 } })
  const { alice } = server.tokens
  const { url } = await server.client({ token: alice }).invite()
  const sizes = { 'a.mov': 20 * MiB + 1, b: 999, c: 0 }
  const tree = await makeTree(sizes)
  const paths = Object.keys(sizes).map((name) => join(tree, name))
  const page = await openWebKit(context)
  await page.goto(url.replace(server.url, link.url))
  await page.type('from', 'Camera B')
  await page.choose(paths)
  await page.see(/2 of 3 files/)
  link.cutAll()
  await server.reached(2 * MiB, alice)
  await page.press('Pause')
  await page.reload()
  await page.see(/Unfinished: 1 file/)
  link.rules.up.rate = undefined
  await page.choose(paths)
  await page.see(/It has arrived/)
  const files = await server.files(alice)
  expect(files.map(({ name, sha256 }) => [name, sha256]).sort()).toEqual(
    Object.entries(await describeTree(tree)),
  )

  await page.goto(server.url)
  await page.type('secret', alice + ENTER)
  await page.see(/Who sent what/)
  await page.press('Who sent what')
  await page.see(/Camera BFinished: 3 files/)
})

test('an outsider opens a folder with its password, and is given the addresses of the right bytes', async (context) => {
  const server = await startServer()
  const tree = await makeTree({ a: MiB, 'sub/inner.txt': 'inner' })
  await server.client().uploadFolder(tree)
  const { url } = await server.client().share('tree/', { password: 'secret' })
  const page = await openWebKit(context)
  await page.goto(url)
  await page.type('secret', `secret${ENTER}`)
  await page.see(/2 files · 1.0 MiB/)
  await page.press('sub/')
  await page.see(/inner.txt/)
  const addresses = () =>
    page.evaluate('return [...document.querySelectorAll("a[download]")].map(({ href }) => href)')
  const [zip, file] = (await until(addresses)).map((address) => address.replace('//', '//:secret@'))
  expect(await zipAt(zip)).toMatchObject({ 'tree/sub/inner.txt': sha256('inner') })
  expect((await send('GET', file)).text).toBe('inner')
})
