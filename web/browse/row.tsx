import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { FilePage, FileRecord, FolderRecord } from '../../protocol/record.js'
import { formatSize, printable } from '../../protocol/text.js'
import { ask, fileUrl } from '../api.js'
import { countOf, facts, formatAge, formatAmount, formatDate } from '../format.js'
import { useLoaded } from '../ui/hooks.js'
import { LISTS } from '../ui/observable.js'
import { Button, Folded, Problem } from '../ui/parts.js'
import { FileNotes, Preview, previewVerb, Thumbnail } from './preview.js'

const MOST_VERSIONS = 100

export type Listed = (FileRecord & { versions?: number }) | FolderRecord

/** What its viewer may do with rows. */
export interface RowActions {
  showsOwner?: boolean
  /** Somebody at a link, who can neither search nor care how old a file is. */
  isGuest?: boolean
  download?(chosen: Listed[]): void
  save?(chosen: Listed[]): void
  share?(chosen: Listed[]): void
  remove?(chosen: Listed[]): void
}

export interface RowProps<Kind = Listed> {
  listed: Kind
  /** The part of its name that goes without saying. */
  prefix: string
  actions: RowActions
  selection?: { isSelected: boolean; set(isSelected: boolean): void }
}

export function isFile(listed: Listed): listed is FileRecord {
  return 'id' in listed
}

export function folderHash(prefix: string): string {
  return `#/${encodeURIComponent(prefix).replaceAll('%2F', '/')}`
}

export function nameIn({ listed, prefix }: RowProps): string {
  return isFile(listed) && listed.partial
    ? 'A part of a parallel upload'
    : printable(listed.name.slice(prefix.length) || listed.name)
}

export function Checkbox(props: RowProps): VNode | null {
  const { selection } = props
  if (!selection) return null
  return (
    <input
      type="checkbox"
      aria-label={`Select ${nameIn(props)}`}
      checked={selection.isSelected}
      onChange={({ currentTarget }) => selection.set(currentTarget.checked)}
    />
  )
}

/** One file or folder. */
export function Row(props: RowProps): VNode {
  const { listed, actions } = props
  const [isShown, setShown] = useState(false)
  const file = isFile(listed) ? (listed as FileRecord & { versions?: number }) : undefined
  const name = nameIn(props)
  const isUsable = file?.state !== 'receiving' && file?.state !== 'failed'
  const verb = file && isUsable && previewVerb(file) && (isShown ? 'Close' : previewVerb(file))
  const offer = (text: string, act: RowActions['share'], classes?: string): VNode | undefined =>
    act && (
      <Button label={`${text} ${name}`} class={classes} onClick={() => act([listed])}>
        {text}
      </Button>
    )
  const isTroubled = isFile(listed)
    ? listed.state === 'failed'
    : listed.damagedFiles !== undefined || listed.isUnfinished
  return (
    <li class="row">
      <div class="lead">
        <Checkbox {...props} />
        {file && <Thumbnail file={file} />}
        <div>
          {file ? (
            <div class="name">{name}</div>
          ) : (
            <a class="name" href={folderHash(listed.name)}>
              {name}
            </a>
          )}
          <div class={isTroubled ? 'facts danger' : 'facts'}>
            {isFile(listed) ? factsOf(listed, actions) : factsOfFolder(listed, actions)}
          </div>
          {file && <FileNotes file={file} />}
        </div>
      </div>
      <div class="actions">
        {verb && offer(verb, () => setShown(!isShown))}
        {file && isUsable && (
          <a class="button" href={fileUrl(file.id)} download="" aria-label={`Download ${name}`}>
            Download
          </a>
        )}
        {!file && offer('Download', actions.download)}
        {isUsable && !file?.kind && offer('Share', actions.share)}
        {!file?.published && offer('Delete', actions.remove, 'danger')}
      </div>
      {file && (file.versions ?? 1) > 1 && (
        <Folded class="wide versions" summary={countOf((file.versions as number) - 1, 'other version')}>
          <Versions file={file} actions={actions} />
        </Folded>
      )}
      {file && isShown && <Preview file={file} autoplay />}
    </li>
  )
}

function Versions({ file: { name, id }, actions }: { file: FileRecord; actions: RowActions }): VNode {
  const query = new URLSearchParams({ name, limit: String(MOST_VERSIONS) })
  const { value, problem } = useLoaded(() => ask<FilePage>(`api/files?${query}`), id, LISTS.files)
  const others = value?.files.filter((file) => file.id !== id && !file.partial) ?? []
  return (
    <>
      <ul>
        {others.map((file) => (
          <Row
            key={file.id}
            listed={file}
            prefix={name.slice(0, name.lastIndexOf('/') + 1)}
            actions={actions}
          />
        ))}
      </ul>
      <Problem text={problem} />
    </>
  )
}

function factsOf(file: FileRecord, { showsOwner, isGuest }: RowActions): string {
  const { state, offset, size, createdAt, expiresAt, owner, failure, invitation, kind } = file
  const amount =
    state === 'receiving'
      ? `Unfinished, ${formatAmount(offset, size)}`
      : kind
        ? 'Symbolic link'
        : formatSize(offset)
  if (isGuest) return facts(amount, failure)
  return facts(
    amount,
    file.published ? 'published' : state === 'verifying' && 'verifying',
    formatAge(createdAt),
    showsOwner && owner && printable(owner),
    invitation && 'through an invitation',
    state === 'ready' && expiresAt && `kept until ${formatDate(expiresAt)}`,
    failure,
  )
}

function factsOfFolder(
  { files, size, createdAt, damagedFiles, isLarger, isUnfinished }: FolderRecord,
  { isGuest }: RowActions,
): string {
  return facts(
    `${isLarger ? 'Over ' : ''}${countOf(files, 'file')}`,
    `${isLarger ? 'over ' : ''}${formatSize(size)}`,
    !isGuest && formatAge(createdAt),
    damagedFiles !== undefined && `${damagedFiles} damaged`,
    isUnfinished && 'a sender has not finished',
  )
}
