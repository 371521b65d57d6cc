import { historyPath } from '../../protocol/history.js'
import { formatSize, printable } from '../../protocol/text.js'
import type { TreeEntry } from '../../protocol/tree.js'
import { ask, entriesUnder, fileUrl, PageCall, ROOT } from '../api.js'
import { actions, announce, button, element, fill, openDialog, problemLine, reporting } from '../dom.js'
import { countOf } from '../format.js'
import { askForLink, offerShare, urlOf } from '../links/offer.js'
import { isFile, type Listed } from './rows.js'

const DELETIONS_AT_ONCE = 200
/** A folder goes with its history, as with `rm -r`. */
const WITH_HISTORY = historyPath('all')

function titleOf(chosen: Listed[]): string {
  return chosen.length === 1 ? printable((chosen[0] as Listed).name) : countOf(chosen.length, 'item')
}

function treeOf(chosen: Listed[]): object {
  const folders = chosen.filter((listed) => !isFile(listed)).map(({ name }) => name)
  return { folders, files: chosen.filter(isFile).map(({ id }) => id) }
}

function onlyFile(chosen: Listed[]): string | undefined {
  return chosen.length === 1 ? chosen.find(isFile)?.id : undefined
}

function save(href: string): void {
  element('a', { href, download: true }).click()
}

export function download(chosen: Listed[]): void {
  const id = onlyFile(chosen)
  if (id) save(fileUrl(id))
  else downloadZip(chosen)
}

/**
 * A ZIP can resume only if its listing stands still, so it is that of a link, which works for nobody else.
 * An admin gets all that the list shows, unlike the outsiders at a share.
 */
function downloadZip(chosen: Listed[]): void {
  const problem = problemLine()
  const waiting = element('p', {}, 'Making the list of files for the ZIP…')
  openDialog(`Download ${titleOf(chosen)}`, (close) => {
    void reporting(problem, async () => {
      const link = await askForLink(
        'api/shares',
        { ...treeOf(chosen), private: true, allOwners: true },
        waiting,
      )
      save(`${urlOf(link)}/zip`)
      close()
    })()
    return [waiting, problem, actions(button('Close', close))]
  })
}

export function share(chosen: Listed[], onChange: () => void): void {
  const id = onlyFile(chosen)
  offerShare(
    titleOf(chosen),
    id ? `api/files/${encodeURIComponent(id)}/shares` : 'api/shares',
    id ? {} : treeOf(chosen),
    onChange,
  )
}

/** What is deleted is what was counted, so a file that arrives meanwhile stays. */
export function remove(chosen: Listed[], user: string | null, onChange: () => void): void {
  const problem = problemLine()
  const about = element('p', { role: 'status' }, 'Counting…')
  let entries: Doomed[] = []
  openDialog(`Delete ${titleOf(chosen)}?`, (close) => {
    const removeAll = async (): Promise<void> => {
      while (entries.length > 0) {
        fill(about, `Deleting… ${countOf(entries.length, 'file')} left.`)
        await ask(`${WITH_HISTORY}api/deletions`, 'POST', {
          ids: entries.slice(0, DELETIONS_AT_ONCE).map(({ id }) => id),
        })
        entries.splice(0, DELETIONS_AT_ONCE)
      }
      close()
      announce(`Deleted ${titleOf(chosen)}.`)
      onChange()
    }
    const confirm = button('Delete', reporting(problem, removeAll), { class: 'danger', disabled: true })
    void reporting(problem, async () => {
      const all = await everyVersionOf(chosen)
      entries = all.filter(({ published }) => !published)
      fill(
        about,
        entries.length > 0 && describe(entries, user),
        entries.length < all.length && " Published files can be deleted only on the server's own machine.",
      )
      confirm.disabled = entries.length === 0
    })()
    return [about, problem, actions(button('Keep', close), confirm)]
  })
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
