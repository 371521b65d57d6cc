/** The page across long paths: by itself, and through Caddy and nginx as the manual sets them up. */
import { readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { BIN } from '../../devtools/longhaul.js'
import { startNginx } from '../../devtools/nginx.js'
import { FAR_ADDRESS } from '../../devtools/path.js'
import { accepts, type Daemon, output, unusedPort } from '../../devtools/sandbox.js'
import type { FilePage } from '../../protocol/record.js'
import type { Bench, Source } from '../context.js'
import { CLEAN, Far, LOSSY, mbitOf, nameOf, sizeFor } from '../far.js'
import { beside, insist, RELEASE } from '../measure.js'
import { atLeast, table } from '../report.js'
import { throughPage } from './page.js'

/** Starts a proxy on `port`, with TLS, in front of the server on `upstream`. */
type Front = (port: number, upstream: number) => Promise<Daemon>

async function uploaderOn(
  bench: Bench,
  far: Far,
): Promise<(source: Source, bin: string, front?: Front) => Promise<{ mbit: number }>> {
  const executablePath = await far.chromium()
  return async (source, bin, front) => {
    const server = await far.longhaul(bin)
    const port = await unusedPort()
    const proxy = await front?.(port, server.port)
    const url = proxy ? `https://${FAR_ADDRESS}:${port}/` : server.url
    const { seconds } = await throughPage(bench, { url }, 'Choose files', source.path, {
      executablePath,
      ignoreHTTPSErrors: true,
    })
    const { files } = (await (await fetch(`http://127.0.0.1:${server.port}/api/files`)).json()) as FilePage
    insist(files[0]?.sha256, source.sha256, 'The SHA-256')
    await Promise.all([server.stop(), proxy?.stop()])
    await rm(server.dir, { recursive: true })
    return { mbit: mbitOf(source.size, seconds) }
  }
}

export async function pathPage(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  await far.path.reshape(LOSSY)
  const upload = await uploaderOn(bench, far)
  const forOne = await bench.source(sizeFor(12))
  const forSix = await bench.source(sizeFor(60))
  const { one, ours } = await bench.contest({
    one: () => upload(forOne, RELEASE),
    ours: () => upload(forSix, BIN),
  })
  table(
    `The page, ${nameOf(LOSSY)}`,
    ['One connection: release 60a6609, Mbit/s', 'Today'],
    [[one.mbit, ours.mbit]],
  )
  atLeast('The page against one connection', ours.mbit / one.mbit, 4)
}

export async function pathProxies(bench: Bench): Promise<void> {
  const far = await Far.open(bench)
  const upload = await uploaderOn(bench, far)
  const cert = far.inFolder('cert.pem')
  const key = far.inFolder('key.pem')
  const subject = ['-subj', '/CN=bench', '-addext', `subjectAltName=IP:${FAR_ADDRESS}`, '-days', '2']
  await output('openssl', [
    'req',
    '-x509',
    '-newkey',
    'rsa:2048',
    '-nodes',
    '-keyout',
    key,
    '-out',
    cert,
    ...subject,
  ])
  const manual = await readFile(beside('../../docs/deployment.md'), 'utf8')
  const recipe = (language: string): string =>
    new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 's').exec(manual)?.[1] as string
  const caddy =
    (edit: (text: string) => string): Front =>
    async (port, upstream) => {
      const cwd = await bench.sandbox.folder(bench.folder)
      const text = edit(recipe('caddyfile'))
        .replace('{', '{\nadmin off\nauto_https off')
        .replace('files.example.com {', `https://:${port} {\ntls ${cert} ${key}`)
        .replace('1080', String(upstream))
      await writeFile(join(cwd, 'Caddyfile'), text)
      const daemon = bench.sandbox.daemon('caddy', ['run'], {
        cwd,
        env: { XDG_CONFIG_HOME: cwd, XDG_DATA_HOME: cwd },
      })
      await daemon.until(() => accepts(port))
      return daemon
    }
  const nginx =
    (protocol: string): Front =>
    (port, upstream) => {
      const location = recipe('nginx')
        .replace('/transfer/', '/')
        .replace(/.*Prefix.*/, '')
        .replace('1080', String(upstream))
      const tls = `listen ${FAR_ADDRESS}:${port} ssl ${protocol}; ssl_certificate ${cert}; ssl_certificate_key ${key};`
      return startNginx(bench.sandbox, port, tls + location)
    }
  // Each has a file that takes it about the same time.
  const large = await bench.source(sizeFor(400))
  const medium = await bench.source(sizeFor(70))
  const small = await bench.source(sizeFor(15))
  const results = await bench.contest({
    'No proxy': () => upload(large, BIN),
    "Caddy, by the manual's recipe": () =>
      upload(
        large,
        BIN,
        caddy((text) => text),
      ),
    'Caddy with HTTP/2': () =>
      upload(
        medium,
        BIN,
        caddy((text) => text.replace('protocols h1', 'protocols h1 h2')),
      ),
    "nginx, by the manual's recipe": () => upload(large, BIN, nginx('')),
    'nginx with HTTP/2': () => upload(small, BIN, nginx('http2')),
  })
  table(
    `The page through a proxy, ${nameOf(CLEAN)}`,
    ['', 'Mbit/s'],
    Object.entries(results).map(([name, { mbit }]) => [name, mbit]),
  )
}
