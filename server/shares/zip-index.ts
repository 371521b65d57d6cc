import { yieldIfLong } from '../../platform/cooperate.js'
import type { SharedTree } from '../access/links.js'
import { directoryHeader, localHeader, type SharedEntry } from './zip-format.js'

/** Where each page of entries lies in their ZIP, worked out as they are added. */
export class ZipIndex {
  readonly pages: SharedTree['pages'] = []
  readonly end: SharedTree['end'] = { offset: 0, directory: 0, entries: 0 }
  files = 0
  size = 0

  async addPage(entries: SharedEntry[]): Promise<void> {
    const { end } = this
    this.pages.push({
      first: entries[0]?.name ?? '',
      offset: end.offset,
      directory: end.directory,
      content: this.size,
    })
    for (const entry of entries) {
      await yieldIfLong()
      end.directory += directoryHeader(entry, end.offset).length
      end.offset += localHeader(entry).length + entry.size
      end.entries++
      this.files += entry.kind ? 0 : 1
      this.size += entry.kind ? 0 : entry.size
    }
  }
}
