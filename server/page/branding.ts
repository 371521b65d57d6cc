/** The operator's title, logo and colour. */
import { readFile, stat } from 'node:fs/promises'
import { lookup } from 'mime-types'
import { formatSize, messageOf, quoted } from '../../protocol/text.js'
import { MiB } from '../../protocol/wire.js'
import type { Settings } from '../options.js'

const LARGEST_LOGO = MiB
/** WCAG's for text. */
const CONTRAST = 4.5

export interface Branding {
  title: string
  logo?: { type: string; bytes: Buffer }
  /** Rules that follow the page's own. */
  style: string
}

export async function loadBranding({ title, logo, accent }: Settings): Promise<Branding> {
  return {
    title: title || 'Longhaul',
    logo: logo ? await logoAt(logo) : undefined,
    style: accent ? await styleOf(accent) : '',
  }
}

async function logoAt(path: string): Promise<Branding['logo']> {
  const type = lookup(path) || ''
  try {
    if (!/^image\/(svg\+xml|png|jpeg|webp|gif|avif)$/.test(type))
      throw new Error('it must be an SVG, PNG, JPEG, WebP or GIF file')
    if ((await stat(path)).size > LARGEST_LOGO)
      throw new Error(`it is larger than ${formatSize(LARGEST_LOGO)}`)
    return { type, bytes: await readFile(path) }
  } catch (error) {
    throw new Error(`Cannot use ${quoted(path)} as the logo: ${messageOf(error)}.`, { cause: error })
  }
}

/** The colour is moved towards black, and for dark mode towards white, until text in it can be read. */
async function styleOf(accent: string): Promise<string> {
  const [{ colord, extend }, ...plugins] = await Promise.all([
    import('colord'),
    import('colord/plugins/names'),
    import('colord/plugins/a11y'),
  ])
  extend(plugins.map((plugin) => plugin.default) as never)
  const given = colord(accent.trim().replace(/^([0-9a-f]{3}){1,2}$/i, '#$&'))
  if (!given.isValid())
    throw new TypeError(`The accent must be a colour such as #0b6e63 or teal, not ${quoted(accent)}.`)
  const variables = (isDark: boolean): string => {
    const { h, s } = given.toHsl()
    const tint = colord({ h, s: Math.min(s, isDark ? 25 : 60), l: isDark ? 16 : 94 })
    let colour = given.alpha(1)
    while (colour.contrast(tint) < CONTRAST + 0.1)
      colour = isDark ? colour.lighten(0.01) : colour.darken(0.01)
    return `:root { --accent: ${colour.toHex()}; --tint: ${tint.toHex()}; --on-accent: ${isDark ? '#000' : '#fff'}; }`
  }
  return `${variables(false)}\n@media (prefers-color-scheme: dark) { ${variables(true)} }\n`
}
