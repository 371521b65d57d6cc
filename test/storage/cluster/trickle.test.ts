import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { create, openPatch } from '../../support/http'
import { startServer } from '../../support/server'

// Both stores in one test, so that the wait is paid once.
test('one PATCH may trickle for longer than five minutes, to a cluster and to a directory', {
  timeout: 420_000,
}, async () => {
  const servers = await Promise.all([startServer(), startServer([], { shared: false })])
  const patches = await Promise.all(
    servers.map(async (server) => openPatch(await create(server, 350), 0, 350, '')),
  )
  for (let sent = 0; sent < 350; sent++) {
    for (const { request } of patches) request.write('x')
    await sleep(1000)
  }
  for (const { answer } of patches) expect((await answer).headers['upload-offset']).toBe('350')
})
