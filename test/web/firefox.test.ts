/** The main paths in Firefox. WebDriver BiDi cannot pick a folder, so jobs here are of loose files. */
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import puppeteer from 'puppeteer-core'
import { expect, onTestFinished, test } from 'vitest'
import { FIREFOX, pathOf } from '../../dist/devtools/browsers.js'
import { DONE } from '../support/browser'
import { MiB, sha256, tempDir } from '../support/files'
import { needs, until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { describeTree, makeTree } from '../support/trees'

async function openFirefox(context) {
  needs(context, FIREFOX)
  const downloads = await tempDir()
  const browser = await puppeteer.launch({
    browser: 'firefox',
    executablePath: await pathOf(FIREFOX),
    extraPrefsFirefox: {
      'browser.download.folderList': 2,
      'browser.download.dir': downloads,
      'dom.disable_beforeunload': true,
      // Whatever it would fetch in the background fails without a lookup or a connection.
      'network.dns.disabled': true,
      'network.captive-portal-service.enabled': false,
      'network.connectivity-service.enabled': false,
    },
  })
  const page = await browser.newPage()
  const faults = []
  page.on('pageerror', (error) => faults.push(error.message))
  onTestFinished(async () => {
    await browser.close()
    expect(faults).toEqual([])
  })
  const text = () => page.evaluate(() => document.body.textContent).catch(() => '')
  const see = (wanted) => until(async () => (await text()).match(wanted))
  const press = (name) => page.locator(`::-p-text(${name})`).click()
  const choose = async (paths) => {
    // The system's dialog cannot be driven, so the input that would open it is filled directly.
    await page.evaluate(() => {
      HTMLInputElement.prototype.click = () => {}
    })
    await press('Choose files')
    await (await page.waitForSelector('input[type=file]')).uploadFile(...paths)
  }
  const saved = (name) =>
    until(async () => {
      const names = await readdir(downloads)
      const content =
        names.includes(name) &&
        !names.some((other) => other.endsWith('.part')) &&
        (await readFile(join(downloads, name)))
      return content.length > 0 && content
    })
  return { page, see, press, choose, saved }
}

test('a job through an invitation survives a cut and a reload, and ends in a receipt', async (context) => {
  const server = await startServer()
  const link = await tcpProxy(server.port, { up: { rate: MiB } })
  const { url } = await server.client().invite()
  const sizes = {
    'a.mov': 20 * MiB + 1,
    ...Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`f${index}`, 999])),
  }
  const tree = await makeTree(sizes)
  const paths = Object.keys(sizes).map((name) => join(tree, name))
  const { page, see, press, choose, saved } = await openFirefox(context)
  await page.goto(url.replace(server.url, link.url))
  await choose(paths)
  await see(/40 of 41 files/)
  link.cutAll()
  const { id } = await server.reached(2 * MiB)
  link.rules.up.rate = 16 * 1024
  await page.reload()
  await see(/Unfinished: 1 file/)
  link.rules.up.rate = undefined
  await choose(paths)
  await see(DONE)
  const expected = await describeTree(tree)
  const files = await server.files()
  expect({ files: files.length, id: files[0].id }).toEqual({ files: 41, id })
  expect(Object.fromEntries(files.map(({ name, sha256 }) => [name, sha256]))).toEqual(expected)
  await press('Save the receipt')
  expect(String(await saved('a.mov and 40 more.sha256'))).toContain(`${expected['a.mov']}  a.mov\n`)
})

test('a user signs in and browses, and an outsider opens a folder with its password', async (context) => {
  const server = await startServer([], { users: { alice: [] } })
  const client = server.client({ token: server.tokens.alice })
  await client.uploadFolder(await makeTree({ a: MiB, 'sub/inner.txt': 5 }))
  const { url } = await client.share('tree/', { password: 'secret' })
  const { page, see, press, saved } = await openFirefox(context)
  const enter = async (address, secret) => {
    await page.goto(address)
    await page.locator('input[type=password]').fill(secret)
    await page.keyboard.press('Enter')
  }
  await enter(server.url, server.tokens.alice)
  await see(/Share of tree/)
  await press('tree/')
  await see(/sub\//)
  await enter(url, 'secret')
  await see(/2 files · 1.0 MiB · shared by alice/)
  await press('sub/')
  await see(/inner.txt/)
  await press('Download all')
  const zip = await fetch(url, { headers: { authorization: `Basic ${btoa(':secret')}` } })
  expect(sha256(await saved('tree.zip'))).toBe(sha256(Buffer.from(await zip.arrayBuffer())))
})
