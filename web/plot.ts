import { element, fill } from './dom.js'

const POINTS = 60
const HEIGHT = 40

function svg<Tag extends keyof SVGElementTagNameMap>(
  tag: Tag,
  attributes: Record<string, string>,
): SVGElementTagNameMap[Tag] {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value)
  return made
}

/** The last minute of one or more series. The caption carries the same figures as text. */
export class Plot {
  readonly element: HTMLElement
  readonly #format: (value: number) => string
  readonly #series: { name: string; line: SVGPolylineElement; label: HTMLElement; values: number[] }[]

  constructor(names: string[], format: (value: number) => string) {
    this.#format = format
    this.#series = names.map((name, index) => ({
      name,
      line: svg('polyline', { class: `series-${index}` }),
      label: element('span', { class: `series-${index}` }, name),
      values: [],
    }))
    const picture = svg('svg', {
      viewBox: `0 0 ${POINTS - 1} ${HEIGHT}`,
      preserveAspectRatio: 'none',
      'aria-hidden': 'true',
    })
    picture.append(...this.#series.map(({ line }) => line))
    this.element = element(
      'figure',
      {},
      element('figcaption', { class: 'spread facts' }, ...this.#series.map(({ label }) => label)),
      picture,
    )
  }

  add(...latest: number[]): void {
    for (const [index, series] of this.#series.entries()) {
      series.values = [...series.values.slice(1 - POINTS), latest[index] ?? 0]
      fill(series.label, `${series.name} ${this.#format(latest[index] ?? 0)}`)
    }
    const top = 1.25 * Math.max(1, ...this.#series.flatMap(({ values }) => values))
    for (const { line, values } of this.#series) {
      const points = values.map(
        (value, index) => `${POINTS - values.length + index},${(HEIGHT - 2) * (1 - value / top)}`,
      )
      line.setAttribute('points', points.join(' '))
    }
  }
}
