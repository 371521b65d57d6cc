import { describe, expect, test } from 'vitest'
import { choose, DONE, openPage, see } from '../support/browser'
import { MiB, sourceFile } from '../support/files'
import { TODAY, useRelease } from '../support/release'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { RELEASES } from './releases'

describe.each(RELEASES)('the page of %s', (commit) => {
  const release = useRelease(commit)

  test("what it remembered of an upload is resumed by today's", async (context) => {
    const server = await startServer([], { bin: release.bin })
    const link = await tcpProxy(server.port, { up: { rate: 2 * MiB } })
    const file = await sourceFile(30 * MiB)
    const page = await openPage(context, link.url)
    await choose(page, 'Choose files', file.path)
    const { id } = await server.reached(2 * MiB)
    await page.goto('about:blank')
    server.bin = TODAY.bin
    await server.restart()
    link.rules.up.rate = undefined
    await page.goto(link.url)
    await see(page, /Unfinished: 1 file/)
    await page.reload()
    await choose(page, /^Choose again/, file.path)
    await see(page, DONE)
    expect(await server.files()).toMatchObject([{ id, sha256: file.sha256 }])
  })
})
