import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect } from 'vitest'
import { sha256, tempDir } from './files'
import { tcpProxy } from './tcp-proxy'

/** A client behind a proxy that counts. Each transfer must end identical, and its result has the `wire` bytes of both ways. */
export async function metered(server, { rules = {}, port = server.port, ...options } = {}) {
  const [proxy, dir] = [await tcpProxy(port, rules), await tempDir()]
  const client = server.client({ server: proxy.url, ...options })
  const [source, copy] = [join(dir, 'file'), join(dir, 'copy')]
  const counted = async (work) => {
    const total = () => proxy.bytes.up + proxy.bytes.down
    const before = total()
    return { ...(await work(client)), wire: total() - before }
  }
  return {
    proxy,
    client,
    source,
    copy,
    counted,
    async up(content, more = {}) {
      await writeFile(source, content)
      const result = await counted(() => client.upload(source, more))
      const stored = Buffer.from(await (await server.get(`/files/${result.id}`, options.token)).arrayBuffer())
      expect(result.sha256).toEqual(sha256(content))
      expect(sha256(stored)).toEqual(sha256(content))
      return result
    },
    /** `older` is put where it is saved. */
    async down({ id, sha256: expected }, older = undefined, more = {}) {
      if (older) await writeFile(copy, older)
      const result = await counted(() => client.download(id, { output: copy, force: true, ...more }))
      expect(sha256(await readFile(copy))).toBe(expected)
      return result
    },
  }
}
