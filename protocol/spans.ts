/** Arithmetic on sorted lists of spans that do not touch. */
import { BLOCK_SIZE, blockCount, type Span } from './wire.js'

export function withSpan(spans: readonly Span[], added: Span): Span[] {
  const touching = spans.filter(({ start, end }) => start <= added.end && end >= added.start)
  const merged = {
    start: Math.min(added.start, touching[0]?.start ?? added.start),
    end: Math.max(added.end, touching.at(-1)?.end ?? added.end),
  }
  return [
    ...spans.filter(({ end }) => end < merged.start),
    merged,
    ...spans.filter(({ start }) => start > merged.end),
  ]
}

export function gapsIn(spans: readonly Span[], size: number): Span[] {
  const starts = [0, ...spans.map(({ end }) => end)]
  const ends = [...spans.map(({ start }) => start), size]
  return starts
    .map((start, index) => ({ start, end: ends[index] as number }))
    .filter(({ start, end }) => start < end)
}

/** Whether they share a byte. */
export function overlaps(a: Span, b: Span): boolean {
  return a.start < b.end && b.start < a.end
}

export function lengthOf(spans: readonly Span[]): number {
  return spans.reduce((sum, { start, end }) => sum + end - start, 0)
}

/** The first stretch before `end` that none of `spans` covers. These may overlap, and come in any order. */
export function firstGapIn(spans: readonly Span[], end: number): Span | undefined {
  let start = 0
  for (const span of spans.toSorted((a, b) => a.start - b.start)) {
    if (span.start > start) return start < end ? { start, end: Math.min(end, span.start) } : undefined
    start = Math.max(start, span.end)
  }
  return start < end ? { start, end } : undefined
}

/** The bytes `from` up to `to` of `spans`, counted as if they were laid end to end. */
export function sliceOf(spans: readonly Span[], from: number, to: number): Span[] {
  let passed = 0
  return spans.flatMap(({ start, end }) => {
    const part = { start: Math.max(start, start + from - passed), end: Math.min(end, start + to - passed) }
    passed += end - start
    return part.start < part.end ? [part] : []
  })
}

/** The spans made of the blocks for which `isIncluded` holds. */
export function spansOfBlocks(size: number, isIncluded: (block: number) => boolean): Span[] {
  const spans: Span[] = []
  for (let block = 0; block < blockCount(size); block++) {
    if (!isIncluded(block)) continue
    const start = block * BLOCK_SIZE
    const end = Math.min(size, (block + 1) * BLOCK_SIZE)
    const last = spans.at(-1)
    if (last?.end === start) last.end = end
    else spans.push({ start, end })
  }
  return spans
}
