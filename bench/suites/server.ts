/** The server against its peers, with the same client for all. */
import { rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { output } from '../../devtools/sandbox.js'
import { KiB } from '../../protocol/wire.js'
import { type Bench, GiB, remove, type Server } from '../context.js'
import { awaitVerified, curl, curlUpload } from '../curl.js'
import { insist, peakMemory, type Sample, stopwatch } from '../measure.js'
import { atLeast, atMost, type Cost, rates, table } from '../report.js'

export async function serverUpload(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const ours = await bench.longhaul()
  const stock = await bench.stock()
  const nginx = await bench.nginx()
  const peer = (server: Server, upload: () => Promise<string>) => async () => {
    const read = await stopwatch(server)
    const path = join(server.dir, await upload())
    const { seconds: unflushed } = await read()
    await output('sync', ['--data', path])
    const cost = await read()
    await rm(path)
    return { ...cost, unflushed }
  }
  const results = await bench.contest({
    ours: async () => {
      const read = await stopwatch(ours)
      const id = await curlUpload(ours, source)
      const { seconds } = await read()
      await awaitVerified(ours, id, source.sha256)
      const cost = await read()
      await remove(ours, id)
      return { ...cost, seconds, verified: cost.seconds }
    },
    stock: peer(stock, () => curlUpload(stock, source)),
    nginx: peer(nginx, () => curl('-T', source.path, `${nginx.url}/file`).then(() => 'file')),
  })
  rates('Server upload of 1 GiB, curl as client', GiB, {
    'Longhaul, until on disk': results.ours,
    'Longhaul, until its SHA-256 is known too': { ...results.ours, seconds: results.ours.verified },
    'Stock, then a flush': results.stock,
    'Stock, not flushed': { ...results.stock, seconds: results.stock.unflushed },
    'nginx, then a flush': results.nginx,
    'nginx, not flushed': { ...results.nginx, seconds: results.nginx.unflushed },
  })
  atLeast('Server upload against nginx, as a rate', results.nginx.seconds / results.ours.seconds, 0.8)
  atLeast('Server upload against stock', results.stock.seconds / results.ours.seconds, 1.5)
  atMost('Server memory over these uploads', await peakMemory(ours), 128, ' MiB')
}

async function serversWithFile(
  bench: Bench,
): Promise<Record<'ours' | 'stock' | 'nginx', Server & { file: string }>> {
  const source = await bench.source(GiB)
  const ours = await bench.longhaul()
  const stock = await bench.stock()
  const nginx = await bench.nginx()
  const id = await curlUpload(ours, source)
  await awaitVerified(ours, id, source.sha256)
  await curl('-T', source.path, `${nginx.url}/file`)
  // Our upload may have bypassed the page cache, where the peers' files are.
  await curl('-o', '/dev/null', `${ours.url}/files/${id}`)
  return {
    ours: { ...ours, file: `${ours.url}/files/${id}` },
    stock: { ...stock, file: `${stock.url}/files/${await curlUpload(stock, source)}` },
    nginx: { ...nginx, file: `${nginx.url}/file` },
  }
}

async function timeDownload(server: Server, url: string): Promise<Record<keyof Cost, number>> {
  const read = await stopwatch(server)
  insist(await curl('-o', '/dev/null', '-w', '%{size_download}', url), String(GiB), 'The length')
  return read()
}

/** Each server's cache is as its own upload left it. The disk alone shows what a cold one allows. */
export async function firstDownload(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const server = await bench.longhaul()
  const peer = await bench.nginx()
  const { ours, nginx, disk } = await bench.contest({
    ours: async () => {
      const id = await curlUpload(server, source)
      await awaitVerified(server, id, source.sha256)
      const cached = Number(await output('fincore', ['-bno', 'RES', join(server.dir, id)])) / GiB
      return {
        ...(await timeDownload(server, `${server.url}/files/${id}`).finally(() => remove(server, id))),
        cached,
      }
    },
    nginx: async () => {
      await curl('-T', source.path, `${peer.url}/file`)
      await bench.flush()
      return timeDownload(peer, `${peer.url}/file`).finally(() => rm(join(peer.dir, 'file')))
    },
    disk: async () => {
      const read = await stopwatch()
      await output('dd', [`if=${source.path}`, 'of=/dev/null', 'bs=8M', 'iflag=direct', 'status=none'])
      return read()
    },
  })
  rates('The first download after an upload', GiB, {
    Longhaul: ours,
    nginx,
    'The disk alone, with `dd`': disk,
  })
  console.log(`\nLonghaul's upload had left ${Math.round(100 * ours.cached)}% of the file in the page cache.`)
  atLeast('The first download against nginx', nginx.seconds / ours.seconds, 0.6)
}

export async function serverDownload(bench: Bench): Promise<void> {
  const servers = await serversWithFile(bench)
  const from = (server: Server & { file: string }) => () => timeDownload(server, server.file)
  const { ours, stock, nginx } = await bench.contest({
    ours: from(servers.ours),
    stock: from(servers.stock),
    nginx: from(servers.nginx),
  })
  rates('Server download of 1 GiB from the page cache, curl as client', GiB, {
    Longhaul: ours,
    Stock: stock,
    nginx,
  })
  atLeast('Server download against nginx', nginx.seconds / ours.seconds, 0.95)
  atLeast('Server download against stock', stock.seconds / ours.seconds, 2)
}

export async function ranges(bench: Bench): Promise<void> {
  const servers = await serversWithFile(bench)
  const length = 64 * KiB
  const script = join(bench.folder, 'ranges.lua')
  await writeFile(
    script,
    `request = function()
      local start = math.random(0, ${GiB - length})
      return wrk.format("GET", nil, { Range = "bytes=" .. start .. "-" .. (start + ${length - 1}) })
    end`,
  )
  const from = (server: Server & { file: string }) => async (): Promise<Sample> => {
    const read = await stopwatch(server)
    const report = await output('wrk', ['-t1', '-c64', '-d5s', '-s', script, server.file])
    insist(/Non-2xx|Socket errors/.test(report), false, `Whether requests failed (${report})`)
    const requests = Number(/(\d+) requests in/.exec(report)?.[1])
    return {
      rate: Number(/Requests\/sec:\s*([\d.]+)/.exec(report)?.[1]),
      cpu: ((await read()).serverCpu * GiB) / (requests * length),
    }
  }
  const results = await bench.contest({ Longhaul: from(servers.ours), nginx: from(servers.nginx) })
  const rows = Object.entries(results).map(([name, { rate = 0, cpu = 0 }]) => [name, rate, cpu])
  table('Random ranges of 64 KiB, 64 connections', ['', 'Requests/s', 'Server CPU, s/GiB'], rows)
  atLeast('Ranges against one nginx worker', (results.Longhaul.rate ?? 0) / (results.nginx.rate ?? 0), 0.35)
}
