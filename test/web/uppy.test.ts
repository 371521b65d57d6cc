import { build } from 'esbuild'
import { expect, test } from 'vitest'
import { openPage, see } from '../support/browser'
import { MiB } from '../support/files'
import { listen } from '../support/http'
import { ROOT, until } from '../support/processes'
import { startServer } from '../support/server'
import { tcpProxy } from '../support/tcp-proxy'
import { describeTree, makeTree } from '../support/trees'

const APP = `
import Uppy from '@uppy/core'
import Tus from '@uppy/tus'
const { endpoint, token } = Object.fromEntries(new URLSearchParams(location.search))
const uppy = new Uppy().use(Tus, { endpoint, headers: { authorization: 'Bearer ' + token }, retryDelays: [0, 100, 100, 100] })
document.querySelector('input').onchange = async ({ target }) => {
  // As Uppy's own Dashboard describes what it is given.
  for (const data of target.files) uppy.addFile({ name: data.name, type: data.type, data, meta: { relativePath: data.webkitRelativePath } })
  uppy.addFile({ name: 'loose.txt', data: new Blob(['loose']), meta: { relativePath: null } })
  const { successful, failed } = await uppy.upload()
  document.body.append(successful.length + ' sent, ' + failed.length + ' failed')
}`

test('Uppy on another origin sends a folder through cuts, and the tree is kept', async (context) => {
  const { outputFiles } = await build({
    stdin: { contents: APP, resolveDir: ROOT },
    bundle: true,
    write: false,
  })
  const app = await listen(({ url }, response) => {
    if (url === '/app.js') response.end(outputFiles[0].contents)
    else
      response
        .setHeader('content-type', 'text/html')
        .end('<input type=file webkitdirectory><script src=app.js></script>')
  })
  const server = await startServer(['--cors-origin', app.url], { users: { alice: [] } })
  const { alice } = server.tokens
  const link = await tcpProxy(server.port, { up: { cutEvery: 3 * MiB, rate: 20 * MiB } })
  const tree = await makeTree({ 'a.txt': 5, 'sub/é.mov': 8 * MiB })
  const page = await openPage(
    context,
    `${app.url}/?${new URLSearchParams({ endpoint: `${link.url}/files`, token: alice })}`,
  )
  await page.setInputFiles('input', tree)
  await see(page, '3 sent, 0 failed')
  const local = await describeTree(tree)
  await until(async () => (await server.files(alice)).every(({ sha256 }) => sha256))
  expect(await server.files(alice)).toMatchObject([
    { name: 'loose.txt' },
    { name: 'tree/a.txt', sha256: local['a.txt'] },
    { name: 'tree/sub/é.mov', sha256: local['sub/é.mov'] },
  ])
  expect(link.counts.cuts).toBeGreaterThanOrEqual(2)
})
