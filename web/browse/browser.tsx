/** Files by folder, a page at a time. The folder is in the address, so the browser's Back works. */
import type { ComponentChildren, VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import { askJson } from '../../client/api/requests.js'
import type { FilePage, FileRecord, FolderPage } from '../../protocol/record.js'
import { printable, quoted } from '../../protocol/text.js'
import { PageCall, ROOT } from '../api.js'
import { useLoaded } from '../ui/hooks.js'
import { LISTS, Observable } from '../ui/observable.js'
import { Button, Section } from '../ui/parts.js'
import { Gallery } from './gallery.js'
import { isPicture } from './preview.js'
import { folderHash, isFile, type Listed, Row, type RowActions, type RowProps } from './row.js'
import { keyOf, SelectionBar, useSelection } from './selection.js'

const PAGE_SIZE = 50
const ORDERS = {
  name: 'By name',
  newest: 'Newest first',
  oldest: 'Oldest first',
  largest: 'Largest first',
  smallest: 'Smallest first',
}

/** The server's word of a change to one file. */
export const changedFiles = new Observable<FileRecord>()

interface Top {
  prefix: string
  name: string
}

/** What is asked for. `cursors` has one for each page up to this one. */
interface View {
  prefix: string
  search: string
  order: string
  cursors: string[]
}

interface Shown {
  listed: Listed[]
  next: string | null
  view: View
}

/** The folder that the address names, within `top`. */
export function openFolder(top: string): string {
  const given = new URLSearchParams(`p=${location.hash.slice(2)}`).get('p') ?? ''
  return given.startsWith(top) && given.endsWith('/') ? given : top
}

export function Browser({
  top,
  actions,
  note,
}: {
  top: Top
  actions: RowActions
  note?: ComponentChildren
}): VNode {
  const [view, setView] = useState<View>({
    prefix: openFolder(top.prefix),
    search: '',
    order: 'name',
    cursors: [''],
  })
  const turnTo = (changes: Partial<View>): void =>
    setView((before) => ({ ...before, cursors: [''], ...changes }))
  const { cursors } = view
  const search = view.search.trim()
  const { value: shown, problem } = useLoaded(
    (signal) => load(view, signal),
    JSON.stringify(view),
    LISTS.files,
  )
  const listed = useLiveRows(shown)
  const selection = useSelection(JSON.stringify([view.prefix, search]))
  const path = useRef<HTMLElement>(null)
  useEffect(() => {
    const follow = (): void => {
      turnTo({ prefix: openFolder(top.prefix), search: '' })
      path.current?.focus()
    }
    addEventListener('hashchange', follow)
    // A deletion may have taken the focus with it.
    const stopListening = LISTS.files.listen((when) => {
      if (when === 'soon') return
      selection.clear()
      path.current?.focus()
    })
    return () => {
      removeEventListener('hashchange', follow)
      stopListening()
    }
  }, [])
  const isCurrent = shown !== undefined && JSON.stringify(shown.view) === JSON.stringify(view)
  useEffect(() => {
    if (isCurrent && listed.length === 0 && cursors.length > 1 && !shown.next)
      turnTo({ cursors: cursors.slice(0, -1) })
  }, [shown])

  const prefix = shown?.view.search.trim() ? '' : (shown?.view.prefix ?? '')
  const propsOf = <Kind extends Listed>(one: Kind): RowProps<Kind> => ({
    listed: one,
    prefix,
    actions,
    selection: {
      isSelected: selection.chosen.has(keyOf(one)),
      set: (isSelected) => selection.set([one], isSelected),
    },
  })
  const isTile = (one: Listed): one is FileRecord => actions.isGuest === true && isFile(one) && isPicture(one)
  const nothing =
    view.prefix || actions.isGuest ? 'Nothing is here.' : 'No files yet. What you upload appears here.'
  const tools = (
    <div class="actions">
      {!actions.isGuest && (
        <input
          type="search"
          placeholder="Search all folders"
          aria-label="Search by name"
          value={view.search}
          onInput={({ currentTarget }) => turnTo({ search: currentTarget.value })}
        />
      )}
      <select
        aria-label="Order"
        disabled={search !== ''}
        value={view.order}
        onChange={({ currentTarget }) => turnTo({ order: currentTarget.value })}
      >
        {Object.entries(ORDERS).map(([value, text]) => (
          <option key={value} value={value}>
            {text}
          </option>
        ))}
      </select>
    </div>
  )
  return (
    <Section title="Files" tools={tools}>
      <div class="spread">
        <nav ref={path} class="path" aria-label="Folder" tabIndex={-1}>
          {stepsTo(top, search ? top.prefix : view.prefix)}
        </nav>
        {note}
      </div>
      {listed.length > 0 && <SelectionBar selection={selection} listed={listed} actions={actions} />}
      <ul>
        {listed.flatMap((one) =>
          isTile(one) ? [] : <Row key={isFile(one) ? one.id : one.name} {...propsOf(one)} />,
        )}
      </ul>
      <Gallery tiles={listed.filter(isTile).map(propsOf)} />
      {(problem || listed.length === 0) && (
        <p class="empty" role="status">
          {problem
            ? `The list could not be loaded. ${problem} `
            : !shown
              ? 'Loading…'
              : search
                ? `No file has ${quoted(search)} in its name.`
                : nothing}
          {problem && <Button onClick={() => LISTS.files.changed('now')}>Try again</Button>}
        </p>
      )}
      {(cursors.length > 1 || shown?.next) && (
        <nav class="spread" aria-label="Pages">
          <Button disabled={cursors.length === 1} onClick={() => turnTo({ cursors: cursors.slice(0, -1) })}>
            Previous
          </Button>
          <span class="faint">Page {cursors.length}</span>
          <Button
            disabled={!shown?.next}
            onClick={() => isCurrent && shown.next && turnTo({ cursors: [...cursors, shown.next] })}
          >
            Next
          </Button>
        </nav>
      )}
    </Section>
  )
}

async function load(view: View, signal: AbortSignal): Promise<Shown> {
  const { prefix, order, cursors } = view
  const search = view.search.trim()
  const query = new URLSearchParams({
    ...(search ? { search, order: 'newest' } : { prefix, order }),
    limit: String(PAGE_SIZE),
    cursor: cursors.at(-1) ?? '',
  })
  const page = await askJson<FilePage & Partial<FolderPage>>(
    new PageCall(signal),
    ROOT,
    `api/${search ? 'files' : 'folder'}?${query}`,
  )
  return { listed: [...(page.folders ?? []), ...page.files], next: page.cursor, view }
}

/** The rows, with the progress that the server has reported since they were loaded. Any other change loads them again. */
function useLiveRows(shown: Shown | undefined): Listed[] {
  const [live, setLive] = useState<{ of: Shown | undefined; files: Record<string, FileRecord> }>({
    of: shown,
    files: {},
  })
  useEffect(
    () =>
      changedFiles.listen((file) => {
        const isShown = shown?.listed.some((one) => isFile(one) && one.id === file.id)
        if (isShown)
          setLive(({ of, files }) => ({ of: shown, files: { ...(of === shown && files), [file.id]: file } }))
        if (!isShown || file.state === 'ready') LISTS.files.changed('soon')
      }),
    [shown],
  )
  return (
    shown?.listed.map((one) =>
      isFile(one) && live.of === shown ? { ...one, ...live.files[one.id] } : one,
    ) ?? []
  )
}

function stepsTo(top: Top, prefix: string): VNode[] {
  const segments = prefix.slice(top.prefix.length).match(/[^/]*\//g) ?? []
  return [top.name, ...segments.map((segment) => segment.slice(0, -1) || '/')].map((name, depth) =>
    depth === segments.length ? (
      <strong key={depth} aria-current="location">
        {printable(name)}
      </strong>
    ) : (
      <a key={depth} href={folderHash(top.prefix + segments.slice(0, depth).join(''))}>
        {printable(name)}
      </a>
    ),
  )
}
