/** Building the page. Text only ever enters it as text nodes and attribute values, never as markup. */
import { explain } from './api.js'

type Child = Node | string | false | null | undefined
type Attributes = Record<string, string | number | boolean | undefined>

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag)
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) made.setAttribute(name, value === true ? '' : String(value))
  }
  fill(made, ...children)
  return made
}

export function fill(parent: Element, ...children: Child[]): void {
  parent.replaceChildren(...children.filter((child): child is Node | string => Boolean(child)))
}

/** Only on a change, or a screen reader would repeat it and a selection would be lost. */
export function setText(target: Element, text: string): void {
  if (target.textContent !== text) target.textContent = text
}

export function button(text: string, onClick: () => unknown, attributes: Attributes = {}): HTMLButtonElement {
  const made = element('button', { type: 'button', ...attributes }, text)
  made.addEventListener('click', () => onClick())
  return made
}

export function section(title: string, tools: Child, ...children: Child[]): HTMLElement {
  const heading = element('div', { class: 'spread' }, element('h2', {}, title), tools)
  return element('section', { class: 'card stack', 'aria-label': title }, heading, ...children)
}

/** A page that is one small card. */
export function notice(title: string, ...children: Child[]): HTMLElement {
  return element('section', { class: 'card stack narrow' }, element('h2', {}, title), ...children)
}

/** Tells a screen reader of something that happened out of sight. */
export function announce(text: string): void {
  fill(document.querySelector('#announcer') as Element, text)
}

/** Shows a modal dialog. `build` is given the way to close it. */
export function openDialog(title: string, build: (close: () => void) => Child[]): void {
  const dialog = element('dialog', { class: 'card', 'aria-label': title })
  fill(dialog, element('div', { class: 'stack' }, element('h2', {}, title), ...build(() => dialog.close())))
  dialog.addEventListener('close', () => dialog.remove())
  document.body.append(dialog)
  dialog.showModal()
}

/** An action whose failure is shown in `problem`. A second press while it runs does nothing. */
export function reporting(problem: HTMLElement, action: () => Promise<unknown>): () => Promise<void> {
  let isRunning = false
  return async () => {
    if (isRunning) return
    isRunning = true
    fill(problem)
    await action().catch((error: unknown) => fill(problem, explain(error)))
    isRunning = false
  }
}

export function problemLine(): HTMLElement {
  return element('p', { class: 'danger', role: 'alert' })
}

export function actions(...children: Child[]): HTMLElement {
  return element('div', { class: 'actions' }, ...children)
}
