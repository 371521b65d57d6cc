/** "Save to a folder" in Chromium. The folder is in the origin's private file system, since the system's dialog cannot be driven. */
import { readFile, rm, stat } from 'node:fs/promises'
import { chromium, type Page } from 'playwright-core'
import { CHROMIUM, CHROMIUM_ARGUMENTS, pathOf } from '../../devtools/browsers.js'
import { output } from '../../devtools/sandbox.js'
import type { LinkRecord } from '../../protocol/record.js'
import { KiB } from '../../protocol/wire.js'
import { type Bench, GiB, type Source } from '../context.js'
import { Far, LOSSY, mbitOf, nameOf, sizeFor } from '../far.js'
import { insist, secondsOf } from '../measure.js'
import { atLeast, atMost, table } from '../report.js'

type Way = (page: Page, source: Source) => Promise<void>

const save: Way = async (page, { size }) => {
  await page.getByRole('button', { name: 'Save to a folder' }).click()
  const panel = page.getByRole('region', { name: 'Saving' })
  await panel.getByRole('button', { name: 'Dismiss' }).waitFor()
  insist(/Saved and verified/.test(await panel.innerText()) || (await panel.innerText()), true, 'The outcome')
  const sizeThere =
    "showDirectoryPicker().then((folder) => folder.getFileHandle('file')).then((file) => file.getFile()).then(({ size }) => size)"
  insist(await page.evaluate(sizeThere), size, 'The size')
}

const download: Way = async (page, { size }) => {
  const [begun] = await Promise.all([
    page.waitForEvent('download'),
    page.getByRole('link', { name: 'Download' }).click(),
  ])
  insist((await stat(await begun.path())).size, size, 'The size')
}

/** Returns a link's path. */
async function shareOf(bench: Bench, port: number, source: Source): Promise<string> {
  const url = `http://127.0.0.1:${port}`
  const { id } = await bench.transfer({ ...source, maySave: true }, { url }, [
    'upload',
    source.path,
    '--name',
    'file',
  ])
  await rm(source.path)
  const link = (await (await fetch(`${url}/api/files/${id}/shares`, { method: 'POST' })).json()) as LinkRecord
  return new URL(link.url).pathname
}

/** In MiB: what all the browser's processes hold, without the files that they map. */
async function memoryOf(profile: string): Promise<number> {
  let sum = 0
  for (const pid of (await output('pgrep', ['-f', profile])).split('\n').filter(Boolean)) {
    const status = await readFile(`/proc/${pid}/status`, 'utf8').catch(() => '')
    for (const [, size] of status.matchAll(/^Rss(?:Anon|Shmem):\s+(\d+)/gm)) sum += Number(size) / KiB
  }
  return sum
}

async function receive(
  bench: Bench,
  url: string,
  source: Source,
  way: Way,
  executablePath?: string,
): Promise<{ seconds: number; memory: number }> {
  const profile = await bench.sandbox.folder(bench.folder)
  const browser = await chromium.launchPersistentContext(profile, {
    executablePath: executablePath ?? (await pathOf(CHROMIUM)),
    args: [...CHROMIUM_ARGUMENTS, `--unsafely-treat-insecure-origin-as-secure=${new URL(url).origin}`],
  })
  let memory = 0
  const watch = setInterval(async () => {
    const now = await memoryOf(profile).catch(() => 0)
    memory = Math.max(memory, now)
  }, 500)
  try {
    const page = browser.pages()[0] as Page
    page.setDefaultTimeout(0)
    await page.addInitScript('window.showDirectoryPicker = () => navigator.storage.getDirectory()')
    await page.goto(url)
    // A browser that has just started is busy for a while.
    await page.waitForTimeout(3000)
    return { seconds: await secondsOf(() => way(page, source)), memory }
  } finally {
    clearInterval(watch)
    await browser.close()
    await rm(profile, { recursive: true })
  }
}

export async function pathSaving(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  await far.path.reshape(LOSSY)
  const server = await far.longhaul()
  const executablePath = await far.chromium()
  const contender = async (way: Way, mbit: number): Promise<() => Promise<{ mbit: number }>> => {
    const source = await bench.source(sizeFor(mbit))
    const url = server.url + (await shareOf(bench, server.port, source))
    return async () => ({
      mbit: mbitOf(source.size, (await receive(bench, url, source, way, executablePath)).seconds),
    })
  }
  const { own, ours } = await bench.contest({
    own: await contender(download, 12),
    ours: await contender(save, 60),
  })
  table(
    `Receiving in Chromium, ${nameOf(LOSSY)}`,
    ["The browser's download, Mbit/s", 'Saving'],
    [[own.mbit, ours.mbit]],
  )
  atLeast("Saving against the browser's own download", ours.mbit / own.mbit, 4)
}

export async function savingScale(bench: Bench): Promise<void> {
  const server = await bench.longhaul()
  const contender = async (size: number): Promise<() => ReturnType<typeof receive>> => {
    const source = await bench.source(size)
    const url = server.url + (await shareOf(bench, server.port, source))
    return () => receive(bench, url, source, save)
  }
  const { one, ten } = await bench.contest({ one: await contender(GiB), ten: await contender(10 * GiB) })
  table(
    'Saving in Chromium',
    ['', 'Seconds', 'The whole browser, MiB'],
    [
      ['1 GiB', one.seconds, one.memory],
      ['10 GiB', ten.seconds, ten.memory],
    ],
  )
  atMost('Saving 10 GiB against 1 GiB', ten.seconds / one.seconds, 11)
  atMost('Its memory against that for 1 GiB', ten.memory / one.memory, 1.25)
}
