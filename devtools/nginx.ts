import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { accepts, type Daemon, type Sandbox } from './sandbox.js'

/** One nginx worker on loopback. `directives` go into its server block, and `outer` beside that. */
export async function startNginx(
  sandbox: Sandbox,
  port: number,
  directives: string,
  outer = '',
  parent?: string,
): Promise<Daemon> {
  const folder = await sandbox.folder(parent)
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${folder}/${kind};`,
  )
  const server = `server { listen 127.0.0.1:${port}; ${directives}\n}`
  const file = join(folder, 'nginx.conf')
  await writeFile(
    file,
    `daemon off; master_process off; pid ${folder}/pid; events {} http { access_log off; ${paths.join(' ')} ${outer} ${server} }`,
  )
  const daemon = sandbox.daemon('nginx', ['-e', 'stderr', '-p', folder, '-c', file])
  await daemon.until(() => accepts(port))
  return daemon
}

/** Round-robin over Longhaul nodes, much as in `examples/balancer.conf`. */
export function startBalancer(
  sandbox: Sandbox,
  port: number,
  nodePorts: number[],
  directives = '',
): Promise<Daemon> {
  const nodes = nodePorts.map((node) => `server 127.0.0.1:${node} max_fails=0;`).join(' ')
  const location = `location / {
    proxy_pass http://longhaul;
    proxy_http_version 1.1;
    client_max_body_size 0;
    proxy_request_buffering off;
    proxy_buffering off;
    proxy_set_header Host $http_host;
  }`
  return startNginx(sandbox, port, directives + location, `upstream longhaul { ${nodes} }`)
}
