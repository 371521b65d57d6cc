/** "Save to a folder". The system's dialog cannot be driven, so the page is given a folder of the origin's private file system. */
import { expect, test } from 'vitest'
import { audit, openPage, press, see } from '../support/browser'
import { MISHAPS } from '../support/damage'
import { KiB, MiB, noise, sha256 } from '../support/files'
import { filesIn } from '../support/links'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { makeTree, manyFiles } from '../support/trees'

const SAVED = 'Saved and verified'

function prepare() {
  window.showDirectoryPicker = async () =>
    (await navigator.storage.getDirectory()).getDirectoryHandle('Downloads', { create: true })
}

/** Each file's SHA-256 by its path. */
const savedIn = (page) =>
  page.evaluate(async () => {
    const found = {}
    const walk = async (folder, path) => {
      for await (const [name, handle] of folder) {
        if (handle.kind === 'directory') await walk(handle, `${path}${name}/`)
        else {
          const digest = await crypto.subtle.digest('SHA-256', await (await handle.getFile()).arrayBuffer())
          found[path + name] = [...new Uint8Array(digest)]
            .map((byte) => byte.toString(16).padStart(2, '0'))
            .join('')
        }
      }
    }
    await walk(await window.showDirectoryPicker(), '')
    return found
  })

async function shared(context, entries, rules = {}, terms = {}) {
  const server = await startServer()
  const [client, tree, link] = [server.client(), await makeTree(entries), await tcpProxy(server.port, rules)]
  await client.uploadFolder(tree, { links: true })
  const share = await client.share('tree/', terms)
  const page = await openPage(context, share.url.replace(server.url, link.url), { prepare })
  const files = Object.entries(await filesIn(tree)).filter(([, what]) => !what.startsWith('->'))
  const expected = Object.fromEntries(files.map(([path, digest]) => [`tree/${path}`, digest]))
  return { server, client, share, link, page, expected }
}

test('a folder is saved through flipped bytes, a cut and a dead server, and its owner sees that it is verified', async (context) => {
  const entries = {
    ...manyFiles(300),
    empty: 0,
    'mid.bin': 3 * MiB,
    'deep/film.mov': 40 * MiB + 1,
    here: { link: 'empty' },
  }
  const rules = { down: { rate: 4 * MiB, flipAt: [2 * MiB, 6 * MiB] } }
  const { server, client, share, link, page, expected } = await shared(context, entries, rules, {
    password: 'secret',
  })
  await page.getByLabel('Password').fill('secret')
  await page.keyboard.press('Enter')
  await press(page, 'Save to a folder')
  await until(() => link.bytes.down > 10 * MiB)
  link.cutAll()
  await until(() => link.bytes.down > 14 * MiB)
  await server.kill()
  await see(page, 'It will carry on by itself')
  await audit(page, 'saving-cut')
  link.rules.down.rate = undefined
  await server.start()
  await see(page, `${SAVED} · 303 files`)
  await see(page, 'a browser cannot make a symbolic link')
  await audit(page, 'saved')
  expect(link.counts.flips).toBe(2)
  expect(await savedIn(page)).toEqual(expected)
  expect((await client.link(share.id)).downloads).toMatchObject([{ kind: 'files', verified: true }])
})

test('after a reload only what is missing is fetched, and a part that has changed on the disk', async (context) => {
  const rules = { down: { rate: MiB } }
  const { link, page, expected } = await shared(
    context,
    { ...manyFiles(20, 400 * KiB), film: 150 * MiB },
    rules,
  )
  await press(page, 'Save to a folder')
  const closedParts = () =>
    page
      .evaluate(async () => {
        const sizes = []
        for await (const [name, parts] of await (await window.showDirectoryPicker()).getDirectoryHandle(
          'tree',
        ))
          if (name.endsWith('.part'))
            for await (const [offset, part] of parts)
              if (/^\d+$/.test(offset)) sizes.push((await part.getFile()).size)
        return sizes.filter((size) => size > 0)
      })
      .catch(() => [])
  await see(page, '20 of 21 files')
  await until(async () => (await closedParts()).filter((size) => size > 2 * MiB).length >= 2)
  await press(page, 'Pause')
  const paused = await page
    .getByText(/^Paused/)
    .first()
    .textContent()
  expect(Number(/([\d.]+) MiB of/.exec(paused)[1])).toBeGreaterThan(12)
  await press(page, 'Resume saving')
  await see(page, /^20 of 21 files/)
  await page.reload()
  await see(page, 'only the rest is fetched')
  await audit(page, 'saving-reloaded')
  const kept = (await closedParts()).reduce((sum, size) => sum + size)
  const rotten = await page.evaluate(async () => {
    for await (const [name, parts] of await (await window.showDirectoryPicker()).getDirectoryHandle('tree')) {
      if (!name.endsWith('.part')) continue
      const part = await parts.getFileHandle('0')
      const output = await part.createWritable({ keepExistingData: true })
      await output.write('rot')
      await output.close()
      return (await part.getFile()).size
    }
  })
  link.cutAll()
  link.rules.down.rate = undefined
  const before = link.bytes.down
  await press(page, 'Resume saving')
  await see(page, SAVED)
  expect(await savedIn(page)).toEqual(expected)
  expect(link.bytes.down - before).toBeLessThan(150 * MiB - kept + rotten + 2 * MiB)
  expect(rotten).toBeLessThan(kept - 2 * MiB)
})

test('a selection is saved beside what is in its way, and is not the whole link', async (context) => {
  const { client, share, page, expected } = await shared(context, {
    'a.txt': 5,
    b: 6,
    'sub/c': 7,
    'sub/d': 9 * MiB,
  })
  await page.evaluate(async () => {
    const folder = await (await window.showDirectoryPicker()).getDirectoryHandle('tree', { create: true })
    const output = await (await folder.getFileHandle('a.txt', { create: true })).createWritable()
    await output.write('mine!')
    await output.close()
  })
  for (const name of ['a.txt', 'sub/']) await page.getByLabel(`Select ${name}`, { exact: true }).check()
  await press(page, 'Save to a folder: the selection')
  await see(page, `${SAVED} · 3 files`)
  const marked = `tree/a~${expected['tree/a.txt'].slice(-8)}.txt`
  await see(page, `Saved as "${marked}"`)
  const { 'tree/b': _unselected, 'tree/a.txt': theirs, ...rest } = expected
  expect(await savedIn(page)).toEqual({ ...rest, 'tree/a.txt': sha256('mine!'), [marked]: theirs })
  expect((await client.link(share.id)).downloadedAt).toBeUndefined()
})

test('a file that has rotted or gone on the server is named, is not saved, and the rest is', async (context) => {
  const { server, client, share, page, expected } = await shared(context, {
    good: 5,
    gone: 6,
    small: 700,
    large: 9 * MiB,
  })
  for (const name of ['small', 'large']) await MISHAPS.rot(server, (await client.info(`tree/${name}`)).id)
  await client.remove((await client.info('tree/gone')).id)
  await press(page, 'Save to a folder')
  await see(page, '3 files failed')
  await audit(page, 'saving-failed')
  expect(await page.getByText(SAVED).count()).toBe(0)
  const whole = Object.entries(await savedIn(page)).filter(([path]) => !path.includes('.part/'))
  expect(whole).toEqual([['tree/good', expected['tree/good']]])
  expect((await client.link(share.id)).downloadedAt).toBeUndefined()
})

test('a link to one file is saved too, and revoking it stops that', async (context) => {
  const server = await startServer()
  const [client, link, content] = [server.client(), await tcpProxy(server.port), noise(30 * MiB)]
  await client.upload([content], { name: 'clients/film.mov' })
  const [first, second] = [await client.share('clients/film.mov'), await client.share('clients/film.mov')]
  const page = await openPage(context, first.url.replace(server.url, link.url), { prepare })
  link.rules.down.rate = 2 * MiB
  await press(page, 'Save to a folder')
  await until(() => link.bytes.down > 2 * MiB)
  await client.revokeLink(first.id)
  await see(page, 'expired or was revoked')
  link.rules.down.rate = undefined
  await page.goto(second.url.replace(server.url, link.url))
  await press(page, 'Save to a folder')
  await see(page, SAVED)
  expect(await savedIn(page)).toEqual({ 'film.mov': sha256(content) })
})
