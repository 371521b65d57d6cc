/** Other people's servers, and a certificate to put in front of ours. */
import { chmod, readFile, writeFile } from 'node:fs/promises'
import { connect } from 'node:net'
import { join } from 'node:path'
import { FileStore } from '@tus/file-store'
import { Server } from '@tus/server'
import { onTestFinished } from 'vitest'
import { tempDir } from './files'
import { listen } from './http'
import { freePort, run, start, until } from './processes'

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

export const accepts = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => resolve(Boolean(socket.destroy())))
    socket.on('error', () => resolve(false))
  })

/** `directives` go into a server block, and `outer` beside it. */
export async function nginx(directives, outer = '') {
  const dir = await tempDir()
  const port = await freePort()
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${dir}/${kind};`,
  )
  const block = `server { listen 127.0.0.1:${port}; ${directives}\n}`
  const config = `daemon off; master_process off; pid ${dir}/pid; events {} http { access_log off; ${paths.join(' ')} ${outer} ${block} }`
  await writeFile(join(dir, 'nginx.conf'), config)
  await chmod(dir, 0o755)
  const running = start('nginx', ['-e', 'stderr', '-p', dir, '-c', join(dir, 'nginx.conf')], {
    onEnd: onTestFinished,
  })
  await until(() => (running.code === undefined ? accepts(port) : Promise.reject(new Error(running.stderr))))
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
