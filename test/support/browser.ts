import { execFileSync } from 'node:child_process'
import { chromium } from 'playwright-core'
import { expect, onTestFinished } from 'vitest'
import { tempDir } from './files'
import { needs } from './processes'

const COMMAND = process.env.CHROMIUM ?? 'chromium'

/** A page in a fresh Chromium. The test fails on a script error, a broken policy or a request to another host. */
export async function openPage(testContext, url, options = {}) {
  needs(testContext, COMMAND)
  const executablePath = execFileSync('sh', ['-c', 'command -v "$0"', COMMAND], { encoding: 'utf8' }).trim()
  const browser = await chromium.launch({
    executablePath,
    downloadsPath: await tempDir(),
    args: ['--disable-quic'],
  })
  const page = await (await browser.newContext(options)).newPage()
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
  page.setDefaultTimeout(45_000)
  await page.goto(url)
  return page
}

export const press = (page, name) => page.getByRole('button', { name }).first().click()
export const see = (page, text) => page.getByText(text).filter({ visible: true }).first().waitFor()

export async function choose(page, button, paths) {
  const [chooser] = await Promise.all([page.waitForEvent('filechooser'), press(page, button)])
  await chooser.setFiles(paths)
}
