/** Getting files from the person: by a picker, dropped on the page, or through handles from before a reload. */

import { forEachLimited } from '../../platform/concurrency.js'
import type { Picked } from './item.js'
import { mapYielding } from './yielding.js'

const AT_ONCE = 16
/** No person closes a dialog sooner. A policy or a test driver has refused it. */
const TOO_SOON = 300

export interface Choice {
  picked: Picked[]
  /** Where the browser gives them. They can be kept across a reload. */
  handles: FileSystemHandle[]
}

export type OnChoice = (choice: Promise<Choice>) => void

declare global {
  var showOpenFilePicker: ((options: { multiple: boolean }) => Promise<FileSystemFileHandle[]>) | undefined
  interface DataTransferItem {
    getAsFileSystemHandle?(): Promise<FileSystemHandle | null>
  }
  interface FileSystemHandle {
    requestPermission(options?: { mode: 'readwrite' }): Promise<PermissionState>
  }
}

export async function chooseFiles(onChoice: OnChoice): Promise<void> {
  const openedAt = performance.now()
  const handles = await globalThis
    .showOpenFilePicker?.({ multiple: true })
    .catch((error: Error) =>
      error.name === 'AbortError' && performance.now() - openedAt > TOO_SOON ? [] : undefined,
    )
  if (!handles) return openInput({ multiple: true }, onChoice)
  if (handles.length > 0)
    onChoice(
      throughHandles(
        handles,
        handles.map(({ name }) => name),
      ),
    )
}

/** Not through a handle: listing one silently leaves out names that the browser finds unsafe, such as those with a colon. */
export function chooseFolder(onChoice: OnChoice): void {
  openInput({ webkitdirectory: true }, onChoice)
}

function openInput(attributes: Record<string, boolean>, onChoice: OnChoice): void {
  const input = Object.assign(document.createElement('input'), { type: 'file', hidden: true, ...attributes })
  input.addEventListener('cancel', () => input.remove())
  input.addEventListener('change', () => {
    const named = Array.from(input.files ?? [], (file): Named => [file.webkitRelativePath || file.name, file])
    input.remove()
    onChoice(measure(named).then((picked) => ({ picked, handles: [] })))
  })
  document.body.append(input)
  input.click()
}

/** The whole window takes drops, since a near miss would make the browser leave the page for the file. Returns the way to stop. */
export function acceptDrops(onOver: (isOver: boolean) => void, onChoice: OnChoice): () => void {
  const stop = new AbortController()
  const on = (type: 'dragover' | 'dragleave' | 'drop', listener: (event: DragEvent) => void): void =>
    addEventListener(type, listener, { signal: stop.signal })
  on('dragover', (event) => {
    event.preventDefault()
    onOver(true)
  })
  on('dragleave', () => onOver(false))
  on('drop', (event) => {
    event.preventDefault()
    onOver(false)
    const items = Array.from(event.dataTransfer?.items ?? []).filter(({ kind }) => kind === 'file')
    if (items.length > 0) onChoice(readDrop(items))
  })
  return () => stop.abort()
}

async function readDrop(items: DataTransferItem[]): Promise<Choice> {
  // The items are gone after the first await, so all are taken now.
  const taken = items.map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }))
  const handles = items.map((item) =>
    isSecureContext ? item.getAsFileSystemHandle?.().catch(() => null) : null,
  )
  const named: Named[] = []
  for (const { entry, file } of taken) {
    if (entry?.isDirectory) await walk(entry as FileSystemDirectoryEntry, named)
    else if (file) named.push([file.name, file])
  }
  return {
    picked: await measure(named),
    handles: (await Promise.all(handles)).filter((handle) => handle != null),
  }
}

/** Without a file, a name is an empty folder's if it ends in a slash, and otherwise could not be read. */
type Named = [name: string, file?: File]

async function walk(folder: FileSystemDirectoryEntry, named: Named[]): Promise<void> {
  const reader = folder.createReader()
  const children: FileSystemEntry[] = []
  try {
    // A folder is read a batch at a time, until one is empty.
    for (let isMore = true; isMore; ) {
      const batch = await new Promise<FileSystemEntry[]>(reader.readEntries.bind(reader))
      children.push(...batch)
      isMore = batch.length > 0
    }
  } catch {
    return void named.push([folder.fullPath.slice(1)])
  }
  if (children.length === 0) named.push([`${folder.fullPath.slice(1)}/`])
  await forEachLimited(
    children.filter(({ isFile }) => isFile) as FileSystemFileEntry[],
    AT_ONCE,
    async (entry) =>
      named.push([
        entry.fullPath.slice(1),
        await new Promise<File>(entry.file.bind(entry)).catch(() => undefined),
      ]),
  )
  for (const child of children) if (child.isDirectory) await walk(child as FileSystemDirectoryEntry, named)
}

/** Finds the files of these names. It must be called on a click, since the browser may ask for leave. */
export async function reopen(handles: FileSystemHandle[], names: string[]): Promise<Choice> {
  for (const handle of handles) await handle.requestPermission().catch(() => {})
  const { picked } = await throughHandles(handles, names)
  return { picked: picked.filter(({ file }) => file), handles }
}

async function throughHandles(handles: FileSystemHandle[], names: string[]): Promise<Choice> {
  const found = new Map(handles.map((handle) => [handle.name, Promise.resolve(handle)]))
  const find = (path: string, isFile: boolean): Promise<FileSystemHandle> => {
    const cut = path.lastIndexOf('/')
    const known = found.get(path)
    if (known || cut < 0) return known ?? Promise.reject()
    const finding = (find(path.slice(0, cut), false) as Promise<FileSystemDirectoryHandle>).then(
      (parent): Promise<FileSystemHandle> =>
        isFile ? parent.getFileHandle(path.slice(cut + 1)) : parent.getDirectoryHandle(path.slice(cut + 1)),
    )
    if (!isFile) found.set(path, finding)
    return finding
  }
  const named: Named[] = []
  await forEachLimited(names, AT_ONCE, async (name) =>
    named.push([
      name,
      await find(name, true)
        .then((handle) => (handle as FileSystemFileHandle).getFile())
        .catch(() => undefined),
    ]),
  )
  return { picked: await measure(named), handles }
}

async function measure(named: Named[]): Promise<Picked[]> {
  const picked = await mapYielding(named, ([name, file]) => ({
    name,
    file,
    size: file?.size ?? 0,
    modified: file?.lastModified,
  }))
  return picked.sort((a, b) => (a.name < b.name ? -1 : 1))
}
