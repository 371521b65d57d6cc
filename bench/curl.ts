/** The requests that servers are compared on, with curl as the client. */
import { output } from '../devtools/sandbox.js'
import { TUS_CONTENT_TYPE, TUS_VERSION } from '../protocol/wire.js'
import type { Source } from './context.js'
import { insist } from './measure.js'

export const TUS: Record<string, string> = { 'tus-resumable': TUS_VERSION }

export function curl(...args: string[]): Promise<string> {
  return output('curl', [
    '--silent',
    '--show-error',
    '--fail',
    '--noproxy',
    '*',
    '--header',
    'Expect:',
    ...args,
  ])
}

/** Returns the upload's id. */
export async function createUpload(
  server: { url: string },
  headers: Record<string, string>,
): Promise<string> {
  const response = await fetch(`${server.url}/files`, { method: 'POST', headers: { ...TUS, ...headers } })
  insist(response.status, 201, 'The status of a creation')
  return response.headers.get('location')?.split('/').at(-1) as string
}

/** One creation and one PATCH. Returns the upload's id. */
export async function curlUpload(
  server: { url: string },
  source: Source,
  extra: Record<string, string> = {},
): Promise<string> {
  const id = await createUpload(server, { 'upload-length': String(source.size), ...extra })
  const headers = [`Tus-Resumable: ${TUS_VERSION}`, 'Upload-Offset: 0', `Content-Type: ${TUS_CONTENT_TYPE}`]
  await curl(
    '-X',
    'PATCH',
    ...headers.flatMap((header) => ['-H', header]),
    '-T',
    source.path,
    `${server.url}/files/${id}`,
  )
  return id
}

export async function awaitVerified(server: { url: string }, id: string, sha256: string): Promise<void> {
  let record: { state: string; sha256: string }
  do record = (await (await fetch(`${server.url}/api/files/${id}?wait=10`)).json()) as typeof record
  while (record.state === 'verifying')
  insist(record.sha256, sha256, 'The SHA-256')
}
