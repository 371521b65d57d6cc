import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import axe from 'axe-core'
import { chromium } from 'playwright-core'
import { expect, onTestFinished } from 'vitest'
import { CHROMIUM, CHROMIUM_ARGUMENTS, pathOf } from '../../dist/devtools/browsers.js'
import { tempDir } from './files'
import { needs } from './processes'

export const DONE = 'Uploaded and verified'

/**
 * A page in a fresh Chromium. The test fails on a script error, a broken policy or a request to another host.
 * It has a profile on disk, as a person's has: a private window keeps no file handles.
 */
export async function openPage(testContext, url, { prepare = undefined, ...options } = {}) {
  needs(testContext, CHROMIUM)
  const browser = await chromium.launchPersistentContext(await tempDir(), {
    executablePath: await pathOf(CHROMIUM),
    downloadsPath: await tempDir(),
    args: CHROMIUM_ARGUMENTS,
    ...options,
  })
  const [page] = browser.pages()
  const faults = []
  page.on('pageerror', (error) => faults.push(error.message))
  page.on(
    'console',
    (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()),
  )
  page.on(
    'request',
    (request) => /^http:\/\/127\.0\.0\.1:|^(blob|data):/.test(request.url()) || faults.push(request.url()),
  )
  page.on('dialog', (dialog) => dialog.accept())
  onTestFinished(async () => {
    await browser.close()
    expect(faults).toEqual([])
  })
  browser.setDefaultTimeout(45_000)
  if (prepare) await page.addInitScript(prepare)
  await page.goto(url)
  return page
}

export const press = (page, name) => page.getByRole('button', { name }).first().click()
export const see = (page, text) => page.getByText(text).filter({ visible: true }).first().waitFor()
export const region = (page, name) => page.getByRole('region', { name, exact: true })

export async function choose(page, button, paths) {
  const [chooser] = await Promise.all([page.waitForEvent('filechooser'), press(page, button)])
  await chooser.setFiles(paths)
}

/** Drops files and folders as the system does, so that the page gets entries and handles. */
export async function drop(page, files) {
  await see(page, 'Drop files')
  const session = await page.context().newCDPSession(page)
  for (const type of ['dragEnter', 'dragOver', 'drop'])
    await session.send('Input.dispatchDragEvent', {
      type,
      x: 100,
      y: 150,
      data: { items: [], files, dragOperationsMask: 1 },
    })
}

export async function signIn(page, token) {
  await page.getByLabel('Access token').fill(token)
  await page.keyboard.press('Enter')
  await see(page, 'Sign out')
}

export async function saved(page, click) {
  const [download] = await Promise.all([page.waitForEvent('download'), click()])
  const path = await download.path()
  return { path, name: download.suggestedFilename(), content: await readFile(path) }
}

/** Holds the page as it stands to axe-core, light and wide, and dark at a phone's width. With SHOTS=folder, it saves pictures. */
export async function audit(page, name) {
  await page.evaluate(axe.source)
  for (const [colorScheme, width] of [
    ['dark', 360],
    ['light', 1000],
  ]) {
    await page.emulateMedia({ colorScheme })
    await page.setViewportSize({ width, height: 720 })
    const { violations } = await page.evaluate(() => window.axe.run({ preload: false }))
    expect(violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`))).toEqual([])
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(width)
    if (process.env.SHOTS)
      await page.screenshot({
        path: join(process.env.SHOTS, `${name}-${colorScheme}.png`),
        fullPage: true,
        caret: 'initial',
      })
  }
}
