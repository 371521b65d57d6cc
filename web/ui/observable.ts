/** State that lives outside the renderer, such as running uploads. Views follow it with `useObserved`. */
export class Observable<News = void> {
  readonly #listeners = new Set<(news: News) => void>()

  /** Returns the way to stop. */
  listen(listener: (news: News) => void): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }

  changed(news: News): void {
    for (const listener of this.#listeners) listener(news)
  }
}

/** The server's lists that the page shows. Each is told when it may be out of date: `now` if the person has just changed it. */
export const LISTS = {
  files: new Observable<'now' | 'soon'>(),
  links: new Observable<'now' | 'soon'>(),
  usage: new Observable<'now' | 'soon'>(),
  team: new Observable<'now' | 'soon'>(),
}

export function refreshAll(when: 'now' | 'soon'): void {
  for (const list of [LISTS.files, LISTS.links, LISTS.usage]) list.changed(when)
}
