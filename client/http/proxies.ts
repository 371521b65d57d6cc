/** The proxy variables, read as curl reads them. */
import { BlockList, isIP } from 'node:net'
import { LonghaulError } from '../errors.js'
import { isUrl } from './urls.js'

/** The URL of the proxy for a request, if it has one. */
export type ProxyChoice = (url: URL) => string | undefined

export function proxiesIn(env: NodeJS.ProcessEnv): ProxyChoice {
  const variable = (name: string): string | undefined => env[name] || env[name.toUpperCase()]
  const [http, https] = ['http_proxy', 'https_proxy'].map((name) =>
    proxyUrl(variable(name) || variable('all_proxy')),
  )
  const exceptions = (variable('no_proxy') ?? '')
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean)
  return (url) => {
    const proxy = url.protocol === 'https:' ? https : http
    return proxy && !exceptions.some((exception) => covers(exception, url)) ? proxy : undefined
  }
}

function proxyUrl(text: string | undefined): string | undefined {
  if (!text || /^socks/i.test(text)) return undefined
  const url = isUrl(text) ? text : `http://${text}`
  if (URL.canParse(url)) return url
  throw new LonghaulError('invalid_option', 'A proxy variable (HTTP_PROXY, HTTPS_PROXY) does not hold a URL.')
}

/** An exception is `*`, a domain with its subdomains, an address or a CIDR range, perhaps with a port. */
function covers(exception: string, url: URL): boolean {
  if (exception === '*') return true
  const bare = (text: string): string => text.replace(/[[\]]|^\*?\.|\.$/g, '')
  const [, named = exception, port] = /^([^:]*|\[.*\]):(\d+)$/.exec(exception) ?? []
  if (port && port !== (url.port || (url.protocol === 'https:' ? '443' : '80'))) return false
  const host = bare(url.hostname)
  const [pattern = '', bits] = bare(named).split('/')
  if (!isIP(host)) return host === pattern || host.endsWith(`.${pattern}`)
  const [family, most] = isIP(host) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const)
  if (isIP(pattern) !== isIP(host) || (bits !== undefined && !(/^\d+$/.test(bits) && Number(bits) <= most)))
    return false
  const range = new BlockList()
  range.addSubnet(pattern, Number(bits ?? most), family)
  return range.check(host, family)
}
