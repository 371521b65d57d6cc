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

export function lengthOf(spans: readonly Span[]): number {
  return spans.reduce((sum, { start, end }) => sum + end - start, 0)
}

/** Cuts spans, a whole number of blocks at a time, so that `count` connections have about the same to do. */
export function shareOut(spans: readonly Span[], count: number): Span[] {
  const share = Math.ceil(blockCount(lengthOf(spans)) / count) * BLOCK_SIZE
  return spans.flatMap(({ start, end }) =>
    Array.from({ length: Math.ceil((end - start) / share) }, (_, index) => ({
      start: start + index * share,
      end: Math.min(end, start + (index + 1) * share),
    })),
  )
}

/** The spans made of the blocks for which `isIncluded` holds. */
export function spansOfBlocks(size: number, isIncluded: (block: number) => boolean): Span[] {
  const spans: Span[] = []
  for (let block = 0; block < blockCount(size); block++) {
    if (!isIncluded(block)) continue
    const [start, end] = [block * BLOCK_SIZE, Math.min(size, (block + 1) * BLOCK_SIZE)]
    const last = spans.at(-1)
    if (last?.end === start) last.end = end
    else spans.push({ start, end })
  }
  return spans
}
