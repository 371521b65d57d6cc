/** What a user does with files and folders: download them together, share them, delete them. */
import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { historyPath } from '../../protocol/history.js'
import { formatSize, printable } from '../../protocol/text.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { ask, fileUrl, PageCall, ROOT, download as save } from '../api.js'
import { entriesUnder } from '../call.js'
import { countOf } from '../format.js'
import { offerShare, urlOf, useLinkMaker } from '../links/offer.js'
import { useAction } from '../ui/hooks.js'
import { refreshAll } from '../ui/observable.js'
import { announce, Button, openDialog, Problem } from '../ui/parts.js'
import { isFile, type Listed } from './row.js'

export type { Listed }
/** A file by its id, or a folder by its name alone. */
export type Shareable = { name: string; id?: string }

const DELETIONS_AT_ONCE = 200
/** A folder goes with its history, as with `rm -r`. */
const WITH_HISTORY = historyPath('all')

function titleOf(chosen: Shareable[]): string {
  return chosen.length === 1 ? printable((chosen[0] as Shareable).name) : countOf(chosen.length, 'item')
}

function treeOf(chosen: Shareable[]): { folders: string[]; files: string[] } {
  return {
    folders: chosen.flatMap(({ id, name }) => (id ? [] : name)),
    files: chosen.flatMap(({ id }) => id ?? []),
  }
}

function onlyFile(chosen: Shareable[]): string | undefined {
  return chosen.length === 1 ? chosen[0]?.id : undefined
}

export function download(chosen: Listed[]): void {
  const id = onlyFile(chosen)
  if (id) save(fileUrl(id))
  // The owner gets all that the list shows, unlike the outsiders at a share.
  else downloadZip(titleOf(chosen), { ...treeOf(chosen), allOwners: true })
}

/** A ZIP can resume only if its listing stands still, so it is that of a link, which works for nobody else. */
export function downloadZip(title: string, what: object): void {
  openDialog(`Download ${title}`, (close) => <ZipDialog what={what} close={close} />)
}

function ZipDialog({ what, close }: { what: object; close(): void }): VNode {
  const { make, status } = useLinkMaker()
  const [warnings, setWarnings] = useState<string[]>()
  const { run, problem } = useAction<void>(async () => {
    const link = await make('api/shares', { ...what, private: true })
    save(`${urlOf(link)}/zip`)
    if (link.warnings) setWarnings(link.warnings)
    else close()
  })
  useEffect(() => void run(), [])
  return (
    <>
      {!problem && (
        <p role="status">
          {status || (warnings ? 'The download has begun.' : 'Making the list of files for the ZIP…')}
        </p>
      )}
      <Problem text={problem || warnings?.join(' ')} />
      <div class="actions end">
        <Button onClick={close}>Close</Button>
      </div>
    </>
  )
}

/** `isUnfinished` if this browser has yet to send some of it. */
export function share(chosen: Shareable[], isUnfinished = false): void {
  const id = onlyFile(chosen)
  const tree = treeOf(chosen)
  const path = id ? `api/files/${encodeURIComponent(id)}/shares` : 'api/shares'
  offerShare(titleOf(chosen), {
    path,
    what: id ? {} : tree,
    hasFolders: tree.folders.length > 0,
    isUnfinished,
  })
}

export function remove(chosen: Listed[], user: string | null): void {
  openDialog(`Delete ${titleOf(chosen)}?`, (close) => (
    <RemoveDialog chosen={chosen} user={user} close={close} />
  ))
}

/** What is deleted is what was counted, so a file that arrives meanwhile stays. */
function RemoveDialog({
  chosen,
  user,
  close,
}: {
  chosen: Listed[]
  user: string | null
  close(): void
}): VNode {
  const [about, setAbout] = useState('Counting…')
  const [entries, setEntries] = useState<Doomed[]>([])
  const count = useAction<void>(async () => {
    const all = await everyVersionOf(chosen)
    const doomed = all.filter(({ published }) => !published)
    const spared =
      doomed.length < all.length ? " Published files can be deleted only on the server's own machine." : ''
    setEntries(doomed)
    setAbout((doomed.length > 0 ? describe(doomed, user) : '') + spared)
  })
  const removeAll = useAction(async () => {
    for (let done = 0; done < entries.length; done += DELETIONS_AT_ONCE) {
      setAbout(`Deleting… ${countOf(entries.length - done, 'file')} left.`)
      const ids = entries.slice(done, done + DELETIONS_AT_ONCE).map(({ id }) => id)
      await ask(`${WITH_HISTORY}api/deletions`, 'POST', { ids })
    }
    close()
    announce(`Deleted ${titleOf(chosen)}.`)
    refreshAll('now')
  })
  useEffect(() => void count.run(), [])
  return (
    <>
      <p role="status">{about}</p>
      <Problem text={count.problem || removeAll.problem} />
      <div class="actions end">
        <Button onClick={close}>Keep</Button>
        <Button class="danger" disabled={entries.length === 0} onClick={removeAll.run}>
          Delete
        </Button>
      </div>
    </>
  )
}

type Doomed = Pick<TreeEntry, 'id' | 'name' | 'size' | 'owner' | 'kind' | 'published'> & {
  isRetired?: boolean
}

async function everyVersionOf(chosen: Listed[]): Promise<Doomed[]> {
  const found = new Map<string, Doomed>()
  for (const listed of chosen) {
    if (isFile(listed) && !('versions' in listed && listed.versions !== 1)) {
      found.set(listed.id, { ...listed, size: listed.size ?? listed.offset })
      continue
    }
    const roots = isFile(listed) ? [ROOT] : [ROOT, new URL(WITH_HISTORY, ROOT)]
    for (const root of roots)
      for await (const entries of entriesUnder(new PageCall(), listed.name, root))
        for (const entry of entries)
          if (!found.has(entry.id) && (!isFile(listed) || entry.name === listed.name))
            found.set(entry.id, { ...entry, isRetired: root !== ROOT })
  }
  return [...found.values()]
}

function describe(entries: Doomed[], user: string | null): string {
  const files = entries.filter(({ kind }) => kind !== 'folder')
  const names = new Set(files.map(({ name }) => name)).size
  const others = files.filter(({ owner }) => owner !== user).length
  const versions = files.length > names ? ` with ${countOf(files.length - names, 'other version')}` : ''
  const size = formatSize(files.reduce((sum, file) => sum + file.size, 0))
  const whose = others > 0 ? ` ${others.toLocaleString('en')} of them are not yours.` : ''
  const history = files.some(({ isRetired }) => isRetired)
    ? ' That includes the history, so no earlier state can be restored.'
    : ''
  return `${countOf(names, 'file')}${versions} (${size}) will be gone for good, from share links too.${history}${whose}`
}
