/** Other people's servers, and a certificate to put in front of ours. */
import { readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { FileStore } from '@tus/file-store'
import { Server } from '@tus/server'
import { onTestFinished } from 'vitest'
import { startNginx } from '../../dist/devtools/nginx.js'
import { accepts, Sandbox } from '../../dist/devtools/sandbox.js'
import { tempDir } from './files'
import { listen } from './http'
import { freePort, run } from './processes'

export async function stockTus() {
  const dir = await tempDir()
  const tus = new Server({
    path: '/files',
    datastore: new FileStore({ directory: dir }),
    lockDrainTimeout: 50,
  })
  const { url, port } = await listen((request, response) =>
    tus.handle(request, response).catch(() => response.destroy()),
  )
  return { dir, url, port, endpoint: `${url}/files` }
}

export function sandbox() {
  const made = new Sandbox()
  onTestFinished(() => made.close())
  return made
}

/** `directives` go into a server block. */
export async function nginx(directives) {
  const port = await freePort()
  await startNginx(sandbox(), port, directives)
  return { port, url: `http://127.0.0.1:${port}` }
}

export async function caddy(upstream) {
  const [port, dir] = [await freePort(), await tempDir()]
  const site = `http://127.0.0.1:${port} {\nbind 127.0.0.1\nreverse_proxy 127.0.0.1:${upstream}\n}`
  await writeFile(join(dir, 'Caddyfile'), `{\nadmin off\nauto_https off\n}\n${site}\n`)
  const env = { XDG_CONFIG_HOME: dir, XDG_DATA_HOME: dir }
  await sandbox()
    .daemon('caddy', ['run'], { cwd: dir, env })
    .until(() => accepts(port))
  return { port, url: `http://127.0.0.1:${port}` }
}

export async function certificate() {
  const dir = await tempDir()
  const [certPath, keyPath] = [join(dir, 'cert.pem'), join(dir, 'key.pem')]
  const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1']
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', keyPath]
  await run('openssl', ['req', '-x509', '-days', '2', ...key, ...subject, '-out', certPath])
  return { certPath, keyPath, cert: await readFile(certPath), key: await readFile(keyPath) }
}
