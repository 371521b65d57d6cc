import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { newAgeKey } from '../../support/age'
import { MiB, noise } from '../../support/files'
import { dirForHoles } from '../../support/mounts'
import { BIN, run } from '../../support/processes'
import { ok, startServer } from '../../support/server'

test('above 4 GiB, age opens what we upload, and we open what it has sent in a PUT of unknown length', {
  timeout: 900_000,
}, async (context) => {
  const [key, server] = [await newAgeKey(context), await startServer()]
  const cwd = await dirForHoles()
  const source = await open(join(cwd, 'large'), 'w')
  for (const at of [0, 4096 * MiB - 500, 4097 * MiB]) await source.write(noise(1000, at), 0, 1000, at)
  await source.close()
  const env = { LONGHAUL_SERVER: server.url, LONGHAUL_STATE_DIR: server.home }
  const shell = async (script) =>
    ok(await run('bash', ['-o', 'pipefail', '-c', script, process.execPath, BIN], { cwd, env }))
  const { json } = ok(await server.cli(['upload', 'large', '--encrypt-to', key.recipient, '--json'], { cwd }))
  expect(json).toMatchObject({ size: 4097 * MiB + 1000, verified: true })
  await shell(`curl -sf ${json.url} | age -d -i ${key.path} | cmp - large`)
  ok(await server.cli(['rm', json.id]))
  await shell(`age -r ${key.recipient} large | curl -sf -T - ${server.url}/files/put.age`)
  await shell(`"$0" "$1" download put.age --identity ${key.path} -o - | cmp - large`)
})
