// Receives the post-finish hook, and streams each uploaded CSV through a parser to a slow consumer.
// The download runs only as fast as the consumer does, so memory stays flat.
//
//   longhaul serve --hooks-http http://127.0.0.1:8081 --hooks-secret SECRET
//   LONGHAUL_HOOKS_SECRET=SECRET node dist/examples/import-csv-on-finish.js [port]
import { createHmac, timingSafeEqual } from 'node:crypto'
import { createServer, type IncomingMessage } from 'node:http'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { parse } from 'csv-parse'
import { Client } from 'longhaul/client'

type Row = Record<string, string>

const BATCH_SIZE = 1000
const { LONGHAUL_SERVER: server, LONGHAUL_TOKEN: token, LONGHAUL_HOOKS_SECRET: secret } = process.env
if (!secret) throw new Error('Set LONGHAUL_HOOKS_SECRET to the secret that the server signs hooks with.')
const key = secret.startsWith('whsec_') ? Buffer.from(secret.slice(6), 'base64') : secret
const client = new Client({ server, token })
// A hook may come more than once. A real importer would keep these ids, and its work, in its database.
const seen = new Set<unknown>()

/** Stands in for a database. */
async function consume(batch: Row[], cities: Map<string, number>): Promise<void> {
  await sleep(5)
  for (const { city = '' } of batch) cities.set(city, (cities.get(city) ?? 0) + 1)
}

async function importCsv(id: string): Promise<void> {
  const cities = new Map<string, number>()
  let batches = 0
  // The parser is given bytes, so a character that is split between two chunks comes out whole.
  await pipeline(
    client.createReadStream(id),
    parse({ columns: true, bom: true }),
    async (rows: AsyncIterable<Row>) => {
      let batch: Row[] = []
      const flush = async (): Promise<void> => {
        await consume(batch, cities)
        batches++
        batch = []
      }
      for await (const row of rows) if (batch.push(row) === BATCH_SIZE) await flush()
      if (batch.length > 0) await flush()
    },
  )
  console.log(JSON.stringify({ id, batches, cities: Object.fromEntries(cities) }))
}

function isSigned({ headers }: IncomingMessage, body: string): boolean {
  const signed = `${headers['webhook-id']}.${headers['webhook-timestamp']}.${body}`
  const expected = Buffer.from(`v1,${createHmac('sha256', key).update(signed).digest('base64')}`)
  const given = Buffer.from(String(headers['webhook-signature']))
  return given.length === expected.length && timingSafeEqual(given, expected)
}

const receiver = createServer(async (request, response) => {
  const body = await text(request).catch(() => '')
  if (!isSigned(request, body)) return void response.writeHead(401).end()
  // Answer first: an import takes longer than the server waits for a hook.
  response.end()
  const { Type, Event } = JSON.parse(body)
  const hookId = request.headers['webhook-id']
  if (Type !== 'post-finish' || !Event.Upload.MetaData.filename?.endsWith('.csv') || seen.has(hookId)) return
  seen.add(hookId)
  await importCsv(Event.Upload.ID).catch((error: Error) => console.error(`Import failed: ${error.message}`))
})
receiver.listen(Number(process.argv[2] ?? 8081), '127.0.0.1', () => console.error('Waiting for hooks.'))
