import { UsageError } from '../errors.js'

export const DEFAULT_SERVER = 'http://127.0.0.1:1080'

export function isUrl(text: string): boolean {
  return /^https?:\/\//i.test(text)
}

/** An address without a scheme means http, as it does to curl. */
export function parseAddress(text: string, option: string): URL {
  const address = /^\s*[a-z][\w+.-]*:\/\//i.test(text) ? text.trim() : `http://${text.trim()}`
  if (isUrl(address) && URL.canParse(address)) return new URL(address)
  throw new UsageError(`The ${option} address must be an http or https URL, such as ${DEFAULT_SERVER}.`)
}

/** People paste the upload URL as well as the server's own. */
export function serverRoot(text: string): URL {
  const server = parseAddress(text, 'server')
  server.pathname = server.pathname.replace(/(\/files)?\/*$/, '/')
  return server
}

export function decodeLeniently(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}

export function lastSegment(url: URL): string {
  return decodeLeniently(url.pathname.split('/').findLast(Boolean) ?? '')
}

/** For showing and storing. */
export function withoutPassword(url: URL): string {
  return url.origin + url.pathname + url.search
}

/** Like `new URL`, and a password in `base` carries over within its origin. */
export function resolveUrl(reference: string, base: URL): URL {
  const url = new URL(reference, base)
  if (url.origin === base.origin) Object.assign(url, { username: base.username, password: base.password })
  return url
}

/** On Windows, people and their shells write a name's folders with backslashes. */
export function withSlashes(name: string): string {
  return process.platform === 'win32' ? name.replaceAll('\\', '/') : name
}

/** A link takes its password as Basic does, and a URL is where Basic credentials are kept. */
export function withPassword(reference: string, { password }: { password?: string }): string {
  if (password === undefined || !isUrl(reference)) return reference
  return Object.assign(parseAddress(reference, 'link'), { password: encodeURIComponent(password) }).href
}

export function isInvitation(root: URL): boolean {
  return /\/i\/[0-9a-f]{48}\/$/.test(root.pathname)
}
