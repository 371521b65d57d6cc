import type { VNode } from 'preact'

export const POINTS = 60
const HEIGHT = 40

/** The last minute of one or more series, by their names. The caption carries the same figures as text. */
export function Plot({
  series,
  format,
}: {
  series: Record<string, number[]>
  format(value: number): string
}): VNode {
  const top = 1.25 * Math.max(1, ...Object.values(series).flat())
  const pointsOf = (values: number[]): string =>
    values
      .map((value, index) => `${POINTS - values.length + index},${(HEIGHT - 2) * (1 - value / top)}`)
      .join(' ')
  return (
    <figure>
      <figcaption class="spread facts">
        {Object.entries(series).map(([name, values], index) => (
          <span key={name} class={`series-${index}`}>
            {values.length > 0 ? `${name} ${format(values.at(-1) as number)}` : name}
          </span>
        ))}
      </figcaption>
      <svg viewBox={`0 0 ${POINTS - 1} ${HEIGHT}`} preserveAspectRatio="none" aria-hidden="true">
        {Object.entries(series).map(([name, values], index) => (
          <polyline key={name} class={`series-${index}`} points={pointsOf(values)} />
        ))}
      </svg>
    </figure>
  )
}
