/** The page's common parts. Text only ever enters the page as text nodes and attribute values, never as markup. */

import { type ComponentChildren, render, type VNode } from 'preact'
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import { printable } from '../../protocol/text.js'
import { useAction } from './hooks.js'

type Children = { children?: ComponentChildren }

/** The operator's, as the server has written it into the page. */
const SITE = document.title
/** An address ends before the punctuation of the sentence around it. */
const ADDRESS = /(https?:\/\/[^\s<>"\\]*[^\s<>"\\.,;:!?)\]'])/i

export function setTitle(title: string): void {
  document.title = `${printable(title)} · ${SITE}`
}

/** Tells a screen reader of something that happened out of sight. */
export function announce(text: string): void {
  ;(document.querySelector('#announcer') as Element).textContent = text
}

export function Section({
  title,
  tools,
  children,
}: { title: string; tools?: ComponentChildren } & Children): VNode {
  return (
    <section class="card stack" aria-label={title}>
      <div class="spread">
        <h2>{title}</h2>
        {tools}
      </div>
      {children}
    </section>
  )
}

/** A page that is one small card. */
export function Notice({ title, children }: { title: string } & Children): VNode {
  return (
    <section class="card stack narrow">
      <h2>{title}</h2>
      {children}
    </section>
  )
}

export function Problem({ text }: { text: string | undefined }): VNode {
  return (
    <p class="danger" role="alert">
      {text || null}
    </p>
  )
}

/** With `hasLinks`, its web addresses can be clicked. That is for a user's words, and not for a stranger's. */
export function Message({
  text,
  hasLinks = false,
}: {
  text: string | undefined
  hasLinks?: boolean
}): VNode | null {
  if (!text) return null
  const shown = text
    .split(/\r?\n/)
    .map((line) => printable(line.replaceAll('\t', ' ')))
    .join('\n')
  return (
    <blockquote>
      {(hasLinks ? shown.split(ADDRESS) : [shown]).map((part, index) =>
        index % 2 === 1 && URL.canParse(part) ? (
          <a key={index} href={part} target="_blank" rel="noopener noreferrer">
            {part}
          </a>
        ) : (
          part
        ),
      )}
    </blockquote>
  )
}

/** Its children exist only while it is open, so they load only then. */
export function Folded({
  summary,
  class: classes = 'facts',
  children,
}: { summary: string; class?: string } & Children): VNode {
  const [isOpen, setOpen] = useState(false)
  return (
    <details class={classes} onToggle={({ currentTarget }) => setOpen(currentTarget.open)}>
      <summary>{summary}</summary>
      {isOpen && children}
    </details>
  )
}

/** Files with a few words on each. `total` is how many there are, if `rows` has only the first. With a `label` it can be scrolled by keyboard. */
export function Names({
  label,
  rows,
  total = rows.length,
}: {
  label?: string
  rows: { name: string; text: string }[]
  total?: number
}): VNode | null {
  if (rows.length === 0) return null
  return (
    <ul class="names" tabIndex={label ? 0 : undefined} aria-label={label}>
      {rows.map(({ name, text }, index) => (
        <li class="spread" key={index}>
          <bdi>{printable(name)}</bdi>
          <span class="facts">{text}</span>
        </li>
      ))}
      {total > rows.length && <li>and {(total - rows.length).toLocaleString('en')} more</li>}
    </ul>
  )
}

/** Shows a modal dialog. `build` is given the way to close it. */
export function openDialog(
  title: string,
  build: (close: () => void) => ComponentChildren,
  classes = 'card',
): void {
  const dialog = Object.assign(document.createElement('dialog'), { className: classes })
  dialog.setAttribute('aria-label', title)
  dialog.addEventListener('close', () => {
    render(null, dialog)
    dialog.remove()
  })
  document.body.append(dialog)
  render(
    <div class="stack">
      <h2>{title}</h2>
      {build(() => dialog.close())}
    </div>,
    dialog,
  )
  dialog.showModal()
}

/** Asks before something that cannot be undone. The dialog stays open, with the reason, if `act` fails. */
export function confirmAction(title: string, text: string, verb: string, act: () => Promise<unknown>): void {
  function Confirming({ close }: { close(): void }): VNode {
    const { run, problem } = useAction(() => act().then(close))
    return (
      <>
        <p>{text}</p>
        <Problem text={problem} />
        <div class="actions end">
          <Button onClick={close}>Keep</Button>
          <Button class="danger" onClick={run}>
            {verb}
          </Button>
        </div>
      </>
    )
  }
  openDialog(title, (close) => <Confirming close={close} />)
}

/** The end of a dialog that has made something to be copied. */
export function CopyField(props: { label: string; text: string; close(): void }): VNode {
  const field = useRef<HTMLInputElement>(null)
  const [verb, setVerb] = useState('Copy')
  useLayoutEffect(() => field.current?.select(), [])
  const copy = async (): Promise<void> => {
    field.current?.select()
    setVerb((await copyText(props.text)) || document.execCommand('copy') ? 'Copied' : 'Press Ctrl+C')
  }
  return (
    <>
      <label>
        {props.label}
        <input ref={field} value={props.text} readOnly />
      </label>
      <div class="actions end">
        <Button onClick={props.close}>Close</Button>
        <Button class="primary" onClick={copy}>
          {verb}
        </Button>
      </div>
    </>
  )
}

/** Without HTTPS there is no clipboard but the selection's, so this can fail. */
export async function copyText(text: string): Promise<boolean> {
  return (
    (await navigator.clipboard?.writeText(text).then(
      () => true,
      () => false,
    )) ?? false
  )
}

export function Button({
  label,
  onClick,
  class: classes,
  disabled,
  children,
}: { label?: string; onClick(event: Event): unknown; class?: string; disabled?: boolean } & Children): VNode {
  return (
    <button type="button" class={classes} aria-label={label} disabled={disabled} onClick={onClick}>
      {children}
    </button>
  )
}
