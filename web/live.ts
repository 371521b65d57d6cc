import type { LiveTransfer, ServerEventData } from '../protocol/record.js'
import { formatSize, printable } from '../protocol/text.js'
import { ROOT } from './api.js'
import { element, fill, section, setText } from './dom.js'
import { formatPace } from './format.js'
import { Plot } from './plot.js'

const RECONNECT = 2000
const LOOK = 250
/** For the lists, while there are no events. */
const REFRESH = 5000

interface LiveListeners {
  onFile(file: ServerEventData['file']): void
  /** Something was removed, or events may have been missed. */
  onStale(): void
  onLost(): void
  /** The page shows its own uploads elsewhere. */
  isOwn(id: string): boolean
  /** The page's own uploads can use every connection that the browser allows. */
  isCrowded(): boolean
}

/** What is moving right now, from the server's events. */
export class Live {
  readonly element: HTMLElement
  readonly #listeners: LiveListeners
  readonly #list = element('ul', { hidden: true })
  readonly #state = element('span', { class: 'faint', role: 'status' }, 'Connecting…')
  readonly #throughput = new Plot(['Upload', 'Download'], (rate) => `${formatSize(rate)}/s`)
  readonly #memory = new Plot(['Server memory'], formatSize)
  #source: EventSource | undefined
  #isCrowded = false
  #timer: ReturnType<typeof setTimeout> | undefined

  constructor(isAdmin: boolean, listeners: LiveListeners) {
    this.#listeners = listeners
    const plots =
      isAdmin && element('div', { class: 'plots' }, this.#throughput.element, this.#memory.element)
    this.element = section('Live transfers', this.#state, plots, this.#list)
    // Hidden tabs give their connection back, or six of them would leave none for uploads.
    document.addEventListener('visibilitychange', () => this.#connect())
    setInterval(() => {
      if (this.#isCrowded === listeners.isCrowded()) return
      this.#isCrowded = !this.#isCrowded
      this.#connect()
    }, LOOK)
    setInterval(() => this.#isCrowded && listeners.onStale(), REFRESH)
    this.#connect()
  }

  #connect(): void {
    clearTimeout(this.#timer)
    this.#source?.close()
    if (this.#isCrowded) {
      this.#list.hidden = true
      setText(this.#state, 'Paused, to leave every connection to your upload')
    }
    if (document.hidden || this.#isCrowded) return
    const source = new EventSource(`${ROOT}api/events`)
    this.#source = source
    const on = <Name extends keyof ServerEventData>(
      name: Name,
      handle: (data: ServerEventData[Name]) => void,
    ): void => source.addEventListener(name, ({ data }: MessageEvent<string>) => handle(JSON.parse(data)))
    on('file', this.#listeners.onFile)
    on('removed', this.#listeners.onStale)
    on('transfers', (transfers) =>
      this.#show(
        transfers.filter(({ id, direction }) => direction === 'download' || !this.#listeners.isOwn(id)),
      ),
    )
    on('stats', ({ memory, uploadBytesPerSecond, downloadBytesPerSecond }) => {
      this.#throughput.add(uploadBytesPerSecond, downloadBytesPerSecond)
      this.#memory.add(memory)
    })
    source.addEventListener('open', this.#listeners.onStale)
    source.addEventListener('error', () => {
      // The browser gives up for good after an error status, so reconnecting is ours to do.
      source.close()
      this.#list.hidden = true
      setText(this.#state, 'The server cannot be reached. Reconnecting…')
      this.#timer = setTimeout(() => this.#connect(), RECONNECT)
      this.#listeners.onLost()
    })
  }

  #show(transfers: LiveTransfer[]): void {
    setText(
      this.#state,
      transfers.length === 0 ? 'Nothing is moving on your other clients' : `${transfers.length} moving`,
    )
    this.#list.hidden = transfers.length === 0
    fill(this.#list, ...transfers.map(rowOf))
  }
}

function rowOf({ name, direction, position, size, bytesPerSecond }: LiveTransfer): HTMLElement {
  const verb = direction === 'upload' ? 'Uploading' : 'Downloading'
  return element(
    'li',
    { class: 'row' },
    element('div', { class: 'name' }, printable(name)),
    element('div', { class: 'facts' }, `${verb} · ${formatPace(position, size, bytesPerSecond)}`),
    element('progress', {
      value: size ? position / size : undefined,
      'aria-label': `${verb} ${printable(name)}`,
    }),
  )
}
