/** What one caller costs the others, and what an admin waits for. */
import { mkdir, writeFile } from 'node:fs/promises'
import { connect, type Socket } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { BIN, startLonghaul, startSharedStorage } from '../../devtools/longhaul.js'
import { query } from '../../devtools/postgres.js'
import { output } from '../../devtools/sandbox.js'
import { forEachLimited } from '../../platform/concurrency.js'
import { BATCH_CONTENT_TYPE } from '../../protocol/batch.js'
import type { FolderPage, LinkRecord } from '../../protocol/record.js'
import type { PersonRecord } from '../../protocol/team.js'
import { LIMITS, MiB, TUS_CONTENT_TYPE } from '../../protocol/wire.js'
import { type Bench, noise, type Server } from '../context.js'
import { TUS } from '../curl.js'
import { beside, insist, runNode, secondsOf } from '../measure.js'
import { atMost, table } from '../report.js'
import { ask, newToken, numbered, OPERATOR_TOKEN, sendBatch } from '../requests.js'
import { CLOCK_GRAIN, SILENTLY } from './trees.js'

const PUBLISHED = 60_000
const USERS = 1000
const FILES_EACH = 1000

/** Keeps requests open that send no more and read nothing, and makes each again a second after it is cut. */
function stall(server: Server, requests: Buffer[][]): () => void {
  const sockets = new Set<Socket>()
  let isOver = false
  const open = (request: Buffer[]): void => {
    if (isOver) return
    const socket = connect(server.port, '127.0.0.1').on('error', () => {})
    sockets.add(socket.once('close', () => setTimeout(() => open(request), 1000).unref()))
    // A refusal is short, and is read so that the close is seen.
    socket.once('data', (bytes) =>
      /^HTTP\/1.1 2/.test(bytes.toString('latin1', 0, 10)) ? socket.pause() : socket.end(),
    )
    for (const bytes of request) socket.write(bytes)
  }
  for (const request of requests) open(request)
  return () => {
    isOver = true
    for (const socket of sockets) socket.destroy()
  }
}

function headOf(method: string, url: string, headers: Record<string, string | number> = {}): Buffer {
  const lines = Object.entries({ host: 'localhost', ...headers }).map((pair) => pair.join(': '))
  return Buffer.from([`${method} ${new URL(url).pathname} HTTP/1.1`, ...lines, '\r\n'].join('\r\n'))
}

/** Through an invitation and a share: all of both budgets for batches, and every request that one visitor may have. */
async function guestsRequests({ url }: Server, token: string): Promise<Buffer[][]> {
  const invitation = await ask<LinkRecord>('POST', `${url}/api/invites`, token)
  const ids = await sendBatch(
    url,
    token,
    numbered(7, (index) => [`out/${index}`, noise(MiB - 1, `small ${index}`)]),
  )
  const large = await ask<{ id: string }>('PUT', `${url}/files/out/large`, token, noise(64 * MiB, 'large'))
  const share = await ask<LinkRecord>('POST', `${url}/api/shares`, token, { folders: ['out/'] })
  const nearlyBatch = Buffer.alloc(LIMITS.batchBytes - 1)
  const batch = { 'content-type': BATCH_CONTENT_TYPE, 'content-length': LIMITS.batchBytes }
  const wanted = Buffer.from(JSON.stringify({ ids }))
  const requests = [
    ...numbered(8, () => [headOf('POST', `${invitation.url}/api/batches`, batch), nearlyBatch]),
    ...numbered(13, () => [
      headOf('POST', `${share.url}/api/batches/read`, { 'content-length': wanted.length }),
      wanted,
    ]),
    ...numbered(LIMITS.visitorRequests - 13, () => [headOf('GET', `${share.url}/files/${large.id}`)]),
  ]
  const patch = { ...TUS, 'content-type': TUS_CONTENT_TYPE, 'upload-offset': 0, 'content-length': 2 }
  for (let count = 8; count < LIMITS.visitorRequests; count++) {
    const upload = await ask<string>('POST', `${invitation.url}/files`, '', undefined, {
      ...TUS,
      'upload-length': '2',
    })
    requests.push([headOf('PATCH', upload, patch), Buffer.from('x')])
  }
  return requests
}

export async function besideGuest(bench: Bench): Promise<void> {
  const source = join(bench.folder, 'tree')
  await output('cp', ['-r', beside('../../node_modules'), source])
  await sleep(CLOCK_GRAIN)
  const contender = (isStalled: boolean) => async (): Promise<{ seconds: number }> => {
    const server = await bench.longhaul(undefined, undefined, ['--token', OPERATOR_TOKEN])
    const token = await newToken(server.url, 'alice')
    const requests = await guestsRequests(server, token)
    const stop = stall(server, isStalled ? requests : [])
    await sleep(5000)
    const metrics = await fetch(`${server.url}/metrics`, {
      headers: { authorization: `Bearer ${OPERATOR_TOKEN}` },
    })
    const uploads = /active_transfers\{direction="upload"\} (\d+)/.exec(await metrics.text())?.[1]
    insist(Number(uploads) >= LIMITS.visitorRequests - 8, isStalled, "That the guest's uploads are open")
    await bench.flush()
    const args = ['upload', source, '--links', '--checksum', '--server', server.url, '--token', token]
    const seconds = await secondsOf(() => runNode(BIN, args, SILENTLY))
    stop()
    await server.stop()
    return { seconds }
  }
  const { alone, stalled } = await bench.contest({ alone: contender(false), stalled: contender(true) })
  table(
    "A user's upload of the real tree",
    ['Alone, s', 'Beside a guest who stalls, s'],
    [[alone.seconds, stalled.seconds]],
  )
  atMost(
    "A user's folder upload beside a guest who stalls, against alone",
    stalled.seconds / alone.seconds,
    1.5,
  )
}

/** One folder with this many small files in it. */
export async function flatFolder(bench: Bench, count: number = PUBLISHED): Promise<string> {
  const folder = join(bench.folder, 'flat')
  await mkdir(folder)
  await forEachLimited(Array(count).keys(), 16, (index) =>
    writeFile(join(folder, `frame ${index}.exr`), Buffer.alloc((index * 7919) % 500)),
  )
  await sleep(CLOCK_GRAIN)
  return folder
}

export async function publishedPages(bench: Bench): Promise<void> {
  const { url } = await bench.longhaul(undefined, undefined, ['--publish', await flatFolder(bench)])
  const pagesOf = (path: string) => async (): Promise<{ first: number; later: number }> => {
    const times: number[] = []
    for (let cursor: string | null = ''; times.length < 11; ) {
      const startedAt = performance.now()
      ;({ cursor } = await ask<FolderPage>('GET', `${url}/api/${path}&prefix=flat/&cursor=${cursor}`, ''))
      times.push(performance.now() - startedAt)
      insist(cursor === null, false, 'That the folder has ended')
    }
    return { first: times[0] as number, later: Math.max(...times.slice(1)) }
  }
  const results = await bench.contest({
    'In the page, by name': pagesOf('folder?limit=200&order=name'),
    'In the page, by size': pagesOf('folder?limit=200&order=largest'),
    'In the page, by date': pagesOf('folder?limit=200&order=newest'),
    'For `ls`, 1,000 records': pagesOf('files?limit=1000&order=name'),
    'For a download, 5,000 entries': pagesOf('tree?'),
  })
  const rows = Object.entries(results).map(([name, { first, later }]) => [name, first, later])
  table('A published folder of 60,000 files', ['', 'First page, ms', 'Slowest of the next ten, ms'], rows)
  const slowest = Math.max(...Object.values(results).map(({ later }) => later))
  atMost('A page of a published folder of 60,000 files, after the first', slowest, 200, ' ms')
}

/** Every user has a name, an address and two tokens, of which one has been used. */
async function addUsers(url: string, eachUser: (token: string) => Promise<unknown>): Promise<void> {
  await forEachLimited(Array(USERS).keys(), 4, async (index) => {
    const person = { user: `user${index}`, name: `User ${index}`, email: `user${index}@example.com` }
    await ask('POST', `${url}/api/access/tokens`, OPERATOR_TOKEN, person)
    await eachUser(await newToken(url, person.user))
  })
}

async function timeList(bench: Bench, url: string, where: string): Promise<void> {
  const list = async (): Promise<void> => {
    const { people } = await ask<{ people: PersonRecord[] }>(
      'GET',
      `${url}/api/access/people`,
      OPERATOR_TOKEN,
    )
    insist(
      people.filter(({ used }) => used === FILES_EACH).length,
      USERS,
      'The number of users with all their files',
    )
  }
  const first = await secondsOf(list)
  const { later } = await bench.contest({ later: async () => ({ seconds: await secondsOf(list) }) })
  table(`The admin's list, ${where}`, ['The first after a start, s', 'Later, s'], [[first, later.seconds]])
  atMost(
    `The admin's list of 1,000 users with 1,000,000 files, ${where}`,
    Math.max(first, later.seconds),
    1,
    ' s',
  )
}

export async function peopleList(bench: Bench): Promise<void> {
  const options = ['--token', OPERATOR_TOKEN]
  const filling = await bench.longhaul(undefined, undefined, options)
  const files = numbered(FILES_EACH, (index): [string, Buffer] => [`files/${index}`, Buffer.from('x')])
  await addUsers(filling.url, (token) => sendBatch(filling.url, token, files))
  await filling.stop('SIGTERM')
  const { url } = await bench.longhaul(filling.dir, undefined, options)
  // Every list waits for the index after a start, which has a figure of its own.
  await ask('GET', `${url}/api/files?limit=1`, OPERATOR_TOKEN)
  await timeList(bench, url, 'in a directory')
}

/** Each user's one real file is copied in the database: a million objects would not fit the gateway's memory. */
export async function clusterPeopleList(bench: Bench): Promise<void> {
  const { args } = await startSharedStorage(bench.sandbox)
  const database = args[args.indexOf('--database-url') + 1] as string
  const filling = await startLonghaul(bench.sandbox, [...args, '--token', OPERATOR_TOKEN])
  await addUsers(filling.url, (token) => sendBatch(filling.url, token, [['file', Buffer.from('x')]]))
  await filling.stop('SIGTERM')
  await query(
    database,
    `INSERT INTO longhaul_uploads
        (id, stem, record, name, folded_name, owner, room, created_at, active_at, expiry, sha256, needed_stems)
      SELECT md5(id || n), stem, record, ('f' || n)::bytea, ('f' || n)::bytea, owner, room, created_at, active_at, expiry, sha256, '{}'
      FROM generate_series(2, ${FILES_EACH}) AS n, longhaul_uploads`,
  )
  await query(database, 'VACUUM ANALYZE')
  await timeList(
    bench,
    (await startLonghaul(bench.sandbox, [...args, '--token', OPERATOR_TOKEN])).url,
    'on PostgreSQL',
  )
}
