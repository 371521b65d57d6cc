/** The page in Chromium. Time runs from the moment that the browser hands over the files. */

import { mkdir, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { chromium, type Page } from 'playwright-core'
import { CHROMIUM, CHROMIUM_ARGUMENTS, pathOf } from '../../devtools/browsers.js'
import { BIN } from '../../devtools/longhaul.js'
import type { FilePage } from '../../protocol/record.js'
import type { TreePage } from '../../protocol/tree.js'
import { KiB, MiB } from '../../protocol/wire.js'
import { type Bench, GiB, noise, remove, type Server } from '../context.js'
import { awaitVerified } from '../curl.js'
import { beside, insist, runNode, secondsOf } from '../measure.js'
import { atLeast, atMost, table } from '../report.js'

const FILES = 5000
const DONE = 'Uploaded and verified'

const WATCH = `
  window.outcome = new Promise((resolve) => {
    let [startedAt, freeze] = [0, 0]
    addEventListener('change', () => { startedAt = performance.now() }, true)
    new PerformanceObserver((tasks) => {
      for (const { startTime, duration } of tasks.getEntries())
        if (startedAt && startTime + duration > startedAt) freeze = Math.max(freeze, startTime + duration - Math.max(startTime, startedAt))
    }).observe({ type: 'longtask' })
    const timer = setInterval(() => {
      if (!document.body.textContent.includes('${DONE}')) return
      clearInterval(timer)
      const seconds = (performance.now() - startedAt) / 1000
      setTimeout(() => resolve({ seconds, freeze }), 1000)
    }, 50)
  })`

const PLAIN = `
  const input = Object.assign(document.createElement('input'), { type: 'file' })
  input.onchange = () => new tus.Upload(input.files[0], { endpoint: '/files', onSuccess: () => document.body.append('${DONE}') }).start()
  document.body.append(input)`

type Outcome = { seconds: number; freeze: number }

type Launch = Parameters<typeof chromium.launchPersistentContext>[1]

async function inBrowser(
  bench: Bench,
  url: string,
  give: (page: Page) => Promise<void>,
  launch?: Launch,
): Promise<Outcome> {
  const profile = await bench.sandbox.folder(bench.folder)
  const browser = await chromium.launchPersistentContext(profile, {
    executablePath: await pathOf(CHROMIUM),
    args: CHROMIUM_ARGUMENTS,
    ...launch,
  })
  try {
    const page = browser.pages()[0] as Page
    await page.goto(url)
    // A browser that has just started is busy for a while.
    await page.waitForTimeout(3000)
    await page.evaluate(`${WATCH}; 0`)
    await give(page)
    return await page.evaluate<Outcome>('outcome')
  } finally {
    await browser.close()
  }
}

export function throughPage(
  bench: Bench,
  server: { url: string },
  button: string,
  path: string,
  launch?: Launch,
): Promise<Outcome> {
  return inBrowser(
    bench,
    server.url,
    async (page) => {
      const [chooser] = await Promise.all([
        page.waitForEvent('filechooser'),
        page.getByRole('button', { name: button }).click(),
      ])
      await chooser.setFiles(path)
    },
    launch,
  )
}

export async function pageLarge(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const server = await bench.longhaul()
  const library = await readFile(beside('../../node_modules/tus-js-client/dist/tus.min.js'), 'utf8')
  const checked = async (outcome: Outcome): Promise<Outcome> => {
    const [file] = ((await (await fetch(`${server.url}/api/files`)).json()) as FilePage).files
    await awaitVerified(server, file?.id as string, source.sha256)
    await remove(server, file?.id as string)
    return outcome
  }
  const { ours, plain } = await bench.contest({
    ours: () => throughPage(bench, server, 'Choose files', source.path).then(checked),
    plain: () =>
      inBrowser(bench, `${server.url}/`, async (page) => {
        await page.route('**/plain', (route) => route.fulfill({ contentType: 'text/html', body: '<body>' }))
        await page.goto(`${server.url}/plain`)
        await page.unrouteAll()
        await page.evaluate(`${library};\n${PLAIN};\n${WATCH}; 0`)
        await page.setInputFiles('input', source.path)
      }).then(checked),
  })
  table(
    '1 GiB from Chromium',
    ['', 'MiB/s'],
    [
      ['The page, verified', GiB / MiB / ours.seconds],
      ['Plain tus-js-client, to the same server', GiB / MiB / plain.seconds],
    ],
  )
  atLeast('The page against plain tus-js-client', plain.seconds / ours.seconds, 0.6)
}

export async function pageSmall(bench: Bench): Promise<void> {
  const path = join(bench.folder, 'small')
  for (let index = 0; index < FILES; index++) {
    await mkdir(join(path, `d${index % 50}`), { recursive: true })
    await writeFile(join(path, `d${index % 50}`, `${index}.bin`), noise(4 * KiB, String(index)))
  }
  const onNewServer = (send: (server: Server) => Promise<Outcome>) => async (): Promise<Outcome> => {
    const server = await bench.longhaul()
    const outcome = await send(server)
    const { entries } = (await (await fetch(`${server.url}/api/tree`)).json()) as TreePage
    insist(entries.filter(({ sha256 }) => sha256).length, FILES, 'The number of verified files')
    await server.stop()
    return outcome
  }
  const { ours, command } = await bench.contest({
    ours: onNewServer((server) => throughPage(bench, server, 'Choose a folder', path)),
    command: onNewServer(async ({ url }) => ({
      seconds: await secondsOf(() => runNode(BIN, ['upload', path, '--server', url])),
      freeze: 0,
    })),
  })
  table(
    '5,000 files of 4 KiB',
    ['', 'Seconds', 'Longest freeze, ms'],
    [
      ['The page', ours.seconds, ours.freeze],
      ['`longhaul upload`', command.seconds, ''],
    ],
  )
  atMost('The page against the command, for 5,000 files', ours.seconds / command.seconds, 3)
  atMost('Its longest freeze', ours.freeze, 200, ' ms')
}
