/** Serves the browser page, which the build leaves in `dist/web`. */
import { readFile } from 'node:fs/promises'
import { Problem } from '../../protocol/problems.js'
import type { Exchange } from '../http/exchange.js'

const ASSETS = new Map([
  ['app.js', 'text/javascript'],
  ['checksum-worker.js', 'text/javascript'],
  ['style.css', 'text/css'],
  ['icon.svg', 'image/svg+xml'],
])

const POLICY = [
  "default-src 'none'",
  ...['script', 'style', 'img', 'media', 'connect', 'worker'].map((kind) => `${kind}-src 'self'`),
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join('; ')

/** Only the worker that hashes may compile WebAssembly, and it may do nothing else. */
const WORKER_POLICY = "default-src 'none'; script-src 'wasm-unsafe-eval'"

function read(name: string): Promise<string> {
  return readFile(new URL(`../../web/${name}`, import.meta.url), 'utf8')
}

export async function showPage({ ctx, linkPath }: Exchange): Promise<void> {
  const [pathname = ''] = ctx.originalUrl.split('?')
  const hasSlash = pathname.endsWith('/')
  // Every URL in the page is relative, so it works under any prefix, provided that this ends in a slash.
  if (!linkPath && !hasSlash) return ctx.redirect(`./${pathname.split('/').at(-1)}/`)
  const root = linkPath ? '../'.repeat(hasSlash ? 2 : 1) : './'
  ctx.set({
    'content-security-policy': POLICY,
    'referrer-policy': 'same-origin',
    'cache-control': 'no-store',
  })
  ctx.type = 'html'
  ctx.body = (await read('index.html')).replaceAll('"./', `"${root}`)
}

export async function showAsset({ ctx, parameter }: Exchange): Promise<void> {
  const type = ASSETS.get(parameter)
  if (!type) throw new Problem('not_found', 'There is no such asset.')
  const policy = parameter === 'checksum-worker.js' ? WORKER_POLICY : POLICY
  ctx.set({ 'content-security-policy': policy, 'cache-control': 'no-cache' })
  ctx.type = type
  ctx.body = await read(parameter)
}
