import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { KiB, MiB } from '../../support/files'
import { until } from '../../support/processes'
import { ok, startServer } from '../../support/server'
import { tcpProxy } from '../../support/tcp-proxy'
import { describeTree, makeTree, manyFiles, namesOn } from '../../support/trees'

describe('many small files', () => {
  test('arrive once each over a link that drops and flips', async () => {
    const server = await startServer()
    const rule = () => ({ cutEvery: 700 * KiB, flipAt: [300 * KiB, 2 * MiB] })
    const proxy = await tcpProxy(server.port, { up: rule(), down: rule() })
    const dir = await makeTree({ ...manyFiles(600, 8 * KiB), stubborn: 900 * KiB })
    ok(await server.cli(['upload', dir, '--server', proxy.url]))
    ok(await server.cli(['download', 'tree/', '--server', proxy.url]))
    expect(await describeTree(join(server.home, 'tree'))).toEqual(await describeTree(dir))
    expect((await namesOn(server)).length).toBe(601)
    expect(proxy.counts.cuts > 3).toBe(true)
    expect(proxy.counts.flips > 1).toBe(true)
  })

  test('and when both ends are killed half way', async () => {
    const server = await startServer()
    const dir = await makeTree(manyFiles(1200, 2 * KiB))
    const upload = server.startCli(['upload', dir, '--limit-rate', '1M', '--json'])
    await until(() => upload.stdout.split('\n').length > 300)
    await Promise.all([upload.kill(), server.restart()])
    const told = upload.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line).name)
    expect(await namesOn(server)).toEqual(expect.arrayContaining(told))
    ok(await server.cli(['upload', dir]))
    expect((await namesOn(server)).length).toBe(1200)
    const download = server.startCli(['download', 'tree/', '--limit-rate', '1M'])
    await until(() => download.stdout)
    await download.kill()
    ok(await server.cli(['download', 'tree/']))
    expect(await describeTree(join(server.home, 'tree'))).toEqual(await describeTree(dir))
  })
})
