/** Serves the browser page, which the build leaves in `dist/web`. */

import { readFile } from 'node:fs/promises'
import { Problem } from '../../protocol/problems.js'
import type { Upload } from '../../storage/upload.js'
import type { Exchange } from '../http/exchange.js'
import { channelOf } from '../http/request.js'
import type { Services } from '../services.js'

const ASSETS = new Map([
  ['app.js', 'text/javascript'],
  ['checksum-worker.js', 'text/javascript'],
  ['save-worker.js', 'text/javascript'],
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

/** Only the workers may compile WebAssembly, to hash with. One may do nothing else, and the other only ask this server. */
const WORKER_POLICIES = new Map([
  ['checksum-worker.js', "default-src 'none'; script-src 'wasm-unsafe-eval'"],
  ['save-worker.js', "default-src 'none'; script-src 'wasm-unsafe-eval'; connect-src 'self'"],
])

function read(name: string): Promise<string> {
  return readFile(new URL(`../../web/${name}`, import.meta.url), 'utf8')
}

export async function showPage({ ctx, linkPath }: Exchange, { branding }: Services): Promise<void> {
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
  const title = branding.title.replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`)
  ctx.body = (await read('index.html'))
    .replaceAll('icon.svg', branding.logo ? 'logo' : 'icon.svg')
    .replaceAll('"./', `"${root}`)
    .replaceAll('>Longhaul<', () => `>${title}<`)
}

export async function showAsset({ ctx, parameter }: Exchange, { branding }: Services): Promise<void> {
  ctx.set('cache-control', 'no-cache')
  // The logo keeps the sandbox that every answer starts with, since an SVG can hold a script.
  if (parameter === 'logo' && branding.logo)
    return void Object.assign(ctx, { type: branding.logo.type, body: branding.logo.bytes })
  const type = ASSETS.get(parameter)
  if (!type) throw new Problem('not_found', 'There is no such asset.')
  ctx.set('content-security-policy', WORKER_POLICIES.get(parameter) ?? POLICY)
  ctx.type = type
  ctx.body = (await read(parameter)) + (parameter === 'style.css' ? branding.style : '')
}

export async function showThumbnail(
  { ctx, party }: Exchange,
  { thumbnails }: Services,
  upload: Upload,
): Promise<void> {
  const picture = await thumbnails.of(upload, party.name, () => !channelOf(ctx.req).destroyed)
  ctx.set('cache-control', 'private, max-age=86400')
  ctx.type = 'image/webp'
  ctx.body = picture
}
