/** Plain requests, for suites that set a server up or load it by hand. */
import { createHash } from 'node:crypto'
import { BATCH_CONTENT_TYPE, type BatchAnswer } from '../protocol/batch.js'
import { insist } from './measure.js'

export const OPERATOR_TOKEN = 'the-operators-token'

/** Sends a body that is no Buffer as JSON, insists on success, and reads the answer to its end. */
export async function ask<T>(
  method: string,
  url: string,
  token: string,
  body?: object,
  headers: Record<string, string> = {},
): Promise<T> {
  const content = body instanceof Buffer || body instanceof FormData ? body : JSON.stringify(body)
  const answer = await fetch(url, {
    method,
    headers: { authorization: `Bearer ${token}`, ...headers },
    body: content,
  })
  if (!answer.ok) throw new Error(`${method} ${url.slice(0, 200)} answered ${await answer.text()}`)
  if (answer.headers.get('content-type') === 'application/json') return (await answer.json()) as T
  await answer.body?.pipeTo(new WritableStream())
  return answer.headers.get('location') as T
}

/** Returns the ids. */
export async function sendBatch(
  root: string,
  token: string,
  files: [name: string, content: Buffer][],
  metadata: Record<string, string> = {},
): Promise<string[]> {
  const hashOf = (bytes: Buffer): Buffer => createHash('sha256').update(bytes).digest()
  const listed = files.map(([name, content]) => ({
    name,
    size: content.length,
    sha256: hashOf(content).toString('hex'),
  }))
  const manifest = Buffer.from(JSON.stringify({ metadata, files: listed }))
  const length = Buffer.alloc(4)
  length.writeUInt32BE(manifest.length)
  const body = Buffer.concat([length, hashOf(manifest), manifest, ...files.map(([, content]) => content)])
  const answer = await ask<BatchAnswer>('POST', `${root}/api/batches`, token, body, {
    'content-type': BATCH_CONTENT_TYPE,
  })
  const ids = answer.files.flatMap((file) => ('id' in file ? file.id : []))
  insist(ids.length, files.length, `The number of files stored (${JSON.stringify(answer.files[0])})`)
  return ids
}

export async function newToken(root: string, user: string): Promise<string> {
  return (await ask<{ token: string }>('POST', `${root}/api/access/tokens`, OPERATOR_TOKEN, { user })).token
}

export function numbered<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index))
}
