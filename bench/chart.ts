/** Draws rates as bars, in SVG. Each group has its own scale, since only its own bars compare. */

export interface Group {
  title: string
  bars: [name: string, rate: number][]
}

const WIDTH = 760
const LABELS = 290
const LONGEST = 380
const LINE = 20
const COLOUR = { ours: '#1565c0', peer: '#9e9e9e' }

export function chart(groups: Group[]): string {
  const shapes: string[] = []
  let y = 0
  const text = (x: number, words: string, more = ''): void => {
    const escaped = words.replaceAll('`', '').replace(/[&<]/g, (sign) => `&#${sign.charCodeAt(0)};`)
    shapes.push(`<text x="${x}" y="${y}"${more}>${escaped}</text>`)
  }
  for (const { title, bars } of groups) {
    y += 1.5 * LINE
    text(12, title, ' font-weight="bold"')
    const fastest = Math.max(...bars.map(([, rate]) => rate))
    for (const [name, rate] of bars) {
      y += LINE
      const width = Math.round((LONGEST * rate) / fastest)
      const colour = /longhaul/i.test(name) ? COLOUR.ours : COLOUR.peer
      text(12, name)
      shapes.push(`<rect x="${LABELS}" y="${y - 12}" width="${width}" height="14" fill="${colour}"/>`)
      text(LABELS + width + 6, `${rate.toFixed(rate < 10 ? 1 : 0)} Mbit/s`)
    }
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + LINE}" font-family="sans-serif" font-size="13">`,
    '<title>Longhaul and its peers, across long links</title>',
    '<rect width="100%" height="100%" fill="white"/>',
    ...shapes,
    '</svg>\n',
  ].join('\n')
}
