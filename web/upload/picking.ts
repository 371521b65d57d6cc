/** Getting files from the person: by a picker, or dropped on the page. */
import { element } from '../dom.js'

export interface Picked {
  file: File
  /** With the path inside a chosen folder. */
  name: string
}

export function filePicker(
  attributes: Record<string, string | boolean>,
  onPick: (picked: Picked[]) => void,
): HTMLInputElement {
  const input = element('input', { type: 'file', hidden: true, ...attributes })
  input.addEventListener('change', () => {
    onPick(Array.from(input.files ?? [], (file) => ({ file, name: file.webkitRelativePath || file.name })))
    input.value = ''
  })
  return input
}

/** The whole window takes drops, since a near miss would make the browser leave the page for the file. */
export function acceptDrops(
  zone: HTMLElement,
  onPick: (picked: Picked[]) => void,
  onUnreadable: (name: string) => void,
): void {
  addEventListener('dragover', (event) => {
    event.preventDefault()
    zone.classList.add('over')
  })
  addEventListener('dragleave', () => zone.classList.remove('over'))
  addEventListener('drop', async (event) => {
    event.preventDefault()
    zone.classList.remove('over')
    if (!zone.isConnected) return
    // The items are gone after the first await, so all are taken now.
    const items = Array.from(event.dataTransfer?.items ?? [], (item) => ({
      entry: item.webkitGetAsEntry(),
      file: item.getAsFile(),
    }))
    for (const { entry, file } of items) {
      if (entry?.isDirectory) await walk(entry, onPick, onUnreadable)
      else if (file) onPick([{ file, name: file.name }])
    }
  })
}

async function walk(
  entry: FileSystemEntry,
  onPick: (picked: Picked[]) => void,
  onUnreadable: (name: string) => void,
): Promise<void> {
  const name = entry.fullPath.slice(1)
  try {
    if (entry.isFile) {
      const file = await new Promise<File>((resolve, reject) =>
        (entry as FileSystemFileEntry).file(resolve, reject),
      )
      return onPick([{ file, name }])
    }
    const reader = (entry as FileSystemDirectoryEntry).createReader()
    // A folder is read a batch at a time, until one is empty.
    for (;;) {
      const batch = await new Promise<FileSystemEntry[]>((resolve, reject) =>
        reader.readEntries(resolve, reject),
      )
      if (batch.length === 0) return
      for (const child of batch) await walk(child, onPick, onUnreadable)
    }
  } catch {
    onUnreadable(name)
  }
}
