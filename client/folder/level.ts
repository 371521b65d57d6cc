import type { Call } from '../http/call.js'
import type { LevelEntry } from '../types.js'
import { chosenNames } from './choice.js'
import { type RemoteFolder, remoteTree } from './remote-tree.js'

/** What is directly in a folder. Each name counts once, as the version that a download would take. */
export async function* listLevel(call: Call, folder: RemoteFolder): AsyncGenerator<LevelEntry> {
  let open: LevelEntry | undefined
  for await (const page of chosenNames(
    { warn: () => {} },
    await remoteTree(call, folder),
    () => true,
    true,
  )) {
    for (const { name, entry } of page) {
      if (name === folder.prefix) continue
      const end = name.indexOf('/', folder.prefix.length) + 1
      if (open && open.name !== name.slice(0, end)) yield open
      const { id, size, kind = 'file', damaged } = entry
      if (end === 0) {
        open = undefined
        yield { kind, name, id, files: 1, size, ...(damaged && { damaged: 1 }) }
        continue
      }
      if (open?.name !== name.slice(0, end))
        open = { kind: 'folder', name: name.slice(0, end), id: null, files: 0, size: 0 }
      if (kind === 'file') Object.assign(open, { files: open.files + 1, size: open.size + size })
      if (damaged) open.damaged = (open.damaged ?? 0) + 1
    }
  }
  if (open) yield open
}
