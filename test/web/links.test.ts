/** Links as their maker and an outsider see them. */
import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { audit, choose, DONE, openPage, press, region, saved, see, signIn } from '../support/browser'
import { MiB, noise, sha256, sourceFile } from '../support/files'
import { bearer, store } from '../support/http'
import { pictureAndVideo, silence } from '../support/media'
import { until } from '../support/processes'
import { startServer } from '../support/server'
import { makeTree } from '../support/trees'

test('a user shares and invites, outsiders come, and the list of links tells of it', async (context) => {
  const server = await startServer([], { users: { alice: [] } })
  const { alice } = server.tokens
  const content = noise(MiB)
  await store(server, content, { filename: 'report.pdf' }, bearer(alice))
  const page = await openPage(context, server.url)
  await page.getByLabel('Access token').fill('wrong')
  await page.keyboard.press('Enter')
  await see(page, 'The token is not valid')
  await signIn(page, alice)
  const linkFrom = async (button, fields) => {
    await press(page, button)
    for (const [label, text] of Object.entries(fields)) await page.getByLabel(label).fill(text)
    await audit(page, `offer-${button.split(' ')[0]}`)
    await press(page, 'Make the link')
    const url = await page.getByLabel(/^Link, good until/).inputValue()
    await page.keyboard.press('Escape')
    return url
  }
  const share = await linkFrom('Share report.pdf', {
    'Message (': '<b>For your eyes</b>',
    'Password (': 'sésame: 写真',
  })
  const invitation = await linkFrom('Invite', { 'Into the folder': 'incoming' })
  await see(page, 'not downloaded yet')
  await press(page, 'Sign out')
  await see(page, 'Access token')

  await page.goto(share)
  await page.getByLabel('Password').fill('guess')
  await page.keyboard.press('Enter')
  await see(page, 'That is not the password')
  expect(await page.content()).not.toMatch(/report|alice|your eyes/)
  await audit(page, 'password')
  await page.getByLabel('Password').fill('sésame: 写真')
  await page.keyboard.press('Enter')
  await see(page, 'shared by alice')
  await see(page, '<b>For your eyes</b>')
  await audit(page, 'shared-file')
  expect(
    sha256((await saved(page, () => page.getByRole('link', { name: 'Download' }).click())).content),
  ).toBe(sha256(content))
  await page.goto(invitation)
  await choose(page, 'Choose files', (await sourceFile(2 * MiB)).path)
  await see(page, DONE)
  expect(await page.content()).not.toContain('report.pdf')

  await page.goto(server.url)
  await signIn(page, alice)
  await see(page, 'last downloaded')
  await see(page, '2.0 MiB of 10.0 GiB came in')
  await page.getByText('Who sent what').click()
  await see(region(page, 'Links'), 'Finished: 1 file, 2.0 MiB')
  await page.getByText('Downloads', { exact: true }).click()
  await see(region(page, 'Links'), 'The file, completed: 1.0 MiB')
  await audit(page, 'links')
  await page.context().grantPermissions(['clipboard-read', 'clipboard-write'])
  await press(page, /^Copy: Share/)
  await see(page, 'Copied')
  expect(await page.evaluate(() => navigator.clipboard.readText())).toBe(share)
  const daysLeft = async () =>
    Math.round(
      (Date.parse((await server.client({ token: alice }).links())[0].expiresAt) - Date.now()) / 86_400_000,
    )
  await press(page, /^Extend: Share/)
  await page.getByRole('dialog').getByRole('button', { name: 'Extend' }).click()
  await until(async () => (await daysLeft()) === 14)
  await press(page, /^Revoke: Share/)
  await page.getByRole('dialog').getByRole('button', { name: 'Revoke' }).click()
  await until(async () => (await region(page, 'Links').getByText('Share of').count()) === 0)
  await page.goto(share)
  await see(page, 'expired or was revoked')
  await audit(page, 'revoked')
})

test('a link to a folder is a listing, with previews, single files and the ZIP', async (context) => {
  const server = await startServer()
  const client = server.client()
  const page = await openPage(context, 'about:blank')
  const [picture, video] = await pictureAndVideo(page)
  const tree = await makeTree({ 'notes.txt': MiB, 'sub/b': MiB, 'broken.mp4': 999, 'deal.pdf.age': 9 })
  for (const [name, bytes] of Object.entries({
    'peak.png': picture,
    'clip.webm': video,
    'sound only.mov': silence(1),
  }))
    await writeFile(join(tree, name), bytes)
  await client.uploadFolder(tree, { name: 'work/<b>shoot' })
  const { url } = await client.share('work/<b>shoot/', { message: 'The selects from Tuesday.' })
  await page.goto(url)
  await see(page, '<b>shoot')
  await see(page, '7 files · 2.1 MiB')
  await until(() => page.locator('.thumbnail').evaluate((image) => image.naturalWidth === 400))
  await page.getByText('Encrypted. How to open it').click()
  await see(page, 'age --decrypt')
  await press(page, 'View peak.png')
  await until(() => page.getByAltText('peak.png').evaluate((image) => image.naturalWidth === 640))
  await audit(page, 'viewer')
  await page.keyboard.press('Escape')
  await press(page, 'Play clip.webm')
  await until(() => page.locator('video').evaluate((player) => player.videoWidth === 640))
  for (const name of ['broken.mp4', 'sound only.mov']) await press(page, `Play ${name}`)
  await until(async () => (await page.getByRole('link', { name: 'Download it' }).count()) === 2)
  await audit(page, 'shared-folder')
  expect((await client.links())[0].downloadedAt).toBeUndefined()

  await page.getByRole('link', { name: 'sub/' }).click()
  const single = await saved(page, () => page.getByRole('link', { name: 'Download b', exact: true }).click())
  expect(single.name).toBe('b')
  expect(sha256(single.content)).toEqual(sha256(noise(MiB, 'sub/b')))
  const zip = await saved(page, () => page.getByRole('link', { name: 'Download all' }).click())
  expect(sha256(zip.content)).toBe(sha256(Buffer.from(await (await fetch(url)).arrayBuffer())))
})
