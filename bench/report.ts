/** Prints results as Markdown, as `docs/performance.md` has them. */

import { MiB } from '../protocol/wire.js'
import type { Group } from './chart.js'
import { GiB } from './context.js'

export interface Cost {
  seconds: number
  serverCpu: number
  clientCpu: number
}

const targets: string[][] = []
/** What the chart is to show. */
export const groups: Group[] = []

export function table(title: string, header: string[], rows: (string | number)[][]): void {
  const cell = (value: string | number): string => (typeof value === 'number' ? rounded(value) : value)
  const lines = [header, header.map(() => '---'), ...rows].map((row) => `| ${row.map(cell).join(' | ')} |`)
  console.log(`\n### ${title}\n\n${lines.join('\n')}`)
}

export function rates(title: string, size: number, costs: Record<string, Cost>): void {
  const rows = Object.entries(costs).map(([name, { seconds, serverCpu, clientCpu }]) => [
    name,
    size / MiB / seconds,
    (serverCpu * GiB) / size,
    (clientCpu * GiB) / size,
  ])
  table(title, ['', 'MiB/s', 'Server CPU, s/GiB', 'Client CPU, s/GiB'], rows)
}

export function atLeast(what: string, value: number, bound: number, unit = '×'): void {
  targets.push([what, rounded(value) + unit, `≥ ${bound}${unit}`, value >= bound ? 'met' : '**missed**'])
}

export function atMost(what: string, value: number, bound: number, unit = '×'): void {
  targets.push([what, rounded(value) + unit, `≤ ${bound}${unit}`, value <= bound ? 'met' : '**missed**'])
}

export function printTargets(): void {
  table('Targets', ['Measure', 'Result', 'Target', ''], targets)
}

function rounded(value: number): string {
  return value.toLocaleString('en', { maximumFractionDigits: value >= 100 ? 0 : value >= 10 ? 1 : 2 })
}
