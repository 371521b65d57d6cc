/** The Range header: RFC 9110, section 14. */
import parseRange from 'range-parser'
import { Problem } from '../../protocol/problems.js'
import { LIMITS, type Span } from '../../protocol/wire.js'

/** The spans to send, with overlapping ones merged. Undefined means that the header is to be ignored. */
export function spansOf(header: string, size: number): Span[] | undefined {
  const specs = /^bytes=(.*)$/i
    .exec(header)?.[1]
    ?.split(',')
    .map((spec) => spec.trim())
    .filter(Boolean)
  if (!specs?.length || !specs.every(isWellFormed)) return undefined
  const refuse = (detail: string): Problem =>
    new Problem('range_not_satisfiable', detail, { headers: { 'content-range': `bytes */${size}` } })
  if (specs.length > LIMITS.ranges) throw refuse(`A request can ask for at most ${LIMITS.ranges} ranges.`)

  // A suffix longer than the file means the whole file, which range-parser does not know.
  const isWhole = (spec: string): boolean => spec.startsWith('-') && Number(spec.slice(1)) > size
  if (specs.some(isWhole)) return size === 0 ? undefined : [{ start: 0, end: size }]
  const ranges = parseRange(size, `bytes=${specs.join()}`, { combine: true })
  if (typeof ranges === 'number') throw refuse(`The range lies outside the file's ${size} bytes.`)
  return ranges.map(({ start, end }) => ({ start, end: end + 1 }))
}

function isWellFormed(spec: string): boolean {
  const [, first, last] = /^(\d*)-(\d*)$/.exec(spec) ?? []
  return first && last ? Number(first) <= Number(last) : Boolean(first || last)
}
