/** What a job delivered, as a file that `sha256sum -c` checks. */
import { formatSize, printable } from '../../protocol/text.js'
import { download } from '../api.js'
import { countOf } from '../format.js'
import { type Item, isFolder } from './item.js'

export function saveReceipt(title: string, recipient: string, items: Item[]): void {
  const files = items.filter((item) => !isFolder(item))
  const delivered = files.filter(({ sha256 }) => sha256)
  const size = formatSize(delivered.reduce((sum, item) => sum + item.size, 0))
  const remarks = [
    `Delivered to ${recipient}: ${delivered.length} of ${countOf(files.length, 'file')}, ${size}. Saved ${new Date().toISOString()}.`,
    'The server computed the same SHA-256 for each. Check your copies with: sha256sum -c',
    ...files
      .filter(({ sha256 }) => !sha256)
      .map(({ name, failure }) => `NOT DELIVERED: ${name}${failure ? ` (${failure})` : ''}`),
  ]
  const lines = [...remarks.map((remark) => `# ${printable(remark)}`), ...delivered.map(lineOf)]
  const href = URL.createObjectURL(new Blob([`${lines.join('\n')}\n`], { type: 'application/octet-stream' }))
  download(href, `${title}.sha256`)
  setTimeout(() => URL.revokeObjectURL(href), 60_000)
}

/** As `sha256sum` writes it: a line whose name needs escapes starts with a backslash. */
function lineOf({ name, sha256 }: Item): string {
  const escaped = name.replaceAll('\\', '\\\\').replaceAll('\n', '\\n').replaceAll('\r', '\\r')
  return `${escaped === name ? '' : '\\'}${sha256}  ${escaped}`
}
