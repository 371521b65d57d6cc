// Uploads CSV records as they are generated. However many there are, only a few MiB are ever in memory.
//
//   node dist/examples/upload-generated-csv.js [records]
import { Client } from 'longhaul/client'

const CITIES = ['Zürich', '東京', 'São Paulo', 'Москва', '"Washington, D.C."', 'القاهرة']
const total = Number(process.argv[2] ?? 1_000_000)

function* csv(): Generator<string> {
  yield 'id,city,amount\n'
  // A thousand lines at a time: each yield has a cost of its own.
  for (let first = 1; first <= total; first += 1000) {
    const ids = Array.from({ length: Math.min(1000, total - first + 1) }, (_, index) => first + index)
    yield ids.map((id) => `${id},${CITIES[id % CITIES.length]},${(id * 37) % 10_000}\n`).join('')
  }
}

const client = new Client({ server: process.env.LONGHAUL_SERVER, token: process.env.LONGHAUL_TOKEN })
const { url, size, sha256 } = await client.upload(csv(), { name: 'records.csv' })
console.log(`${url} holds ${total} records: ${size} bytes, SHA-256 ${sha256}`)
