import { expect, onTestFinished } from 'vitest'
import { begin, send } from './http'
import { until } from './processes'

/** Requests of one interop version of the IETF draft. */
export function draft(version) {
  const base = { 'upload-draft-interop-version': version }
  const mark = (isComplete) =>
    version === 3
      ? { 'upload-incomplete': isComplete ? '?0' : '?1' }
      : { 'upload-complete': isComplete ? '?1' : '?0' }
  const type = version >= 6 ? { 'content-type': 'application/partial-upload' } : {}
  const appending = (offset, isComplete) => ({
    ...base,
    ...type,
    ...mark(isComplete),
    'upload-offset': offset,
  })
  const client = {
    base,
    mark,
    appending,
    create: ({ url }, isComplete, body = undefined, headers = {}) =>
      send('POST', `${url}/files`, { ...base, ...mark(isComplete), ...headers }, body),
    head: (url, headers = {}) => send('HEAD', url, { ...base, ...headers }),
    append: (url, offset, isComplete, body, headers = {}) =>
      send('PATCH', url, { ...appending(offset, isComplete), ...headers }, body),
    /** As Apple's client begins: the whole file in the creation. It stays open after `length` bytes. */
    async begin({ url }, content, length, headers = {}) {
      const opened = begin('POST', `${url}/files`, {
        ...base,
        ...mark(true),
        'content-length': content.length,
        ...headers,
      })
      onTestFinished(() => void opened.request.destroy())
      opened.request.write(content.subarray(0, length))
      return { ...opened, url: (await until(() => opened.interim[0])).headers.location }
    },
    async resume(url, content) {
      const offset = Number((await client.head(url)).headers['upload-offset'])
      const last = await client.append(url, offset, true, content.subarray(offset))
      expect(last.status, last.text).toBe(201)
      return { offset, ...last }
    },
  }
  return client
}
