/** What is moving right now, from the server's events. They also keep the page's lists fresh. */
import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import { hasStatus } from '../client/errors.js'
import type { LiveTransfer, ServerEventData } from '../protocol/record.js'
import { formatSize, printable } from '../protocol/text.js'
import { ask, ROOT } from './api.js'
import { changedFiles } from './browse/browser.js'
import { formatPace } from './format.js'
import { Plot, POINTS } from './plot.js'
import { LISTS, refreshAll } from './ui/observable.js'
import { Section } from './ui/parts.js'
import type { Uploader } from './upload/uploader.js'

const RECONNECT = 2000
const LOOK = 250
/** For the lists, while there are no events. */
const REFRESH = 5000

interface LiveProps {
  isAdmin: boolean
  /** The page shows its own uploads elsewhere, and they may want every connection that the browser allows. */
  uploader: Uploader | undefined
  onSignedOut(): void
}

export function Live({ isAdmin, uploader, onSignedOut }: LiveProps): VNode {
  const [mode, setMode] = useState<'listening' | 'hidden' | 'crowded'>('listening')
  const [attempt, setAttempt] = useState(0)
  const [transfers, setTransfers] = useState<LiveTransfer[] | 'connecting' | 'lost'>('connecting')
  const [stats, setStats] = useState<ServerEventData['stats'][]>([])
  useEffect(() => {
    // Hidden tabs give their connection back, or six of them would leave none for uploads.
    const look = (): void =>
      setMode(uploader?.wantsEveryConnection ? 'crowded' : document.hidden ? 'hidden' : 'listening')
    const timer = setInterval(look, LOOK)
    return () => clearInterval(timer)
  }, [])
  useEffect(() => {
    if (mode === 'hidden') return
    if (mode === 'crowded') {
      const timer = setInterval(() => refreshAll('soon'), REFRESH)
      return () => clearInterval(timer)
    }
    const source = new EventSource(`${ROOT}api/events`)
    let timer: ReturnType<typeof setTimeout> | undefined
    let downloads = 0
    const on = <Name extends keyof ServerEventData>(
      name: Name,
      handle: (data: ServerEventData[Name]) => void,
    ): void => source.addEventListener(name, ({ data }: MessageEvent<string>) => handle(JSON.parse(data)))
    on('file', (file) => {
      changedFiles.changed(file)
      LISTS.usage.changed('soon')
      if (file.invitation) LISTS.links.changed('soon')
    })
    on('removed', () => refreshAll('soon'))
    on('transfers', (all) => {
      const before = downloads
      downloads = all.filter(({ direction }) => direction === 'download').length
      if (downloads < before) LISTS.links.changed('soon')
      setTransfers(all.filter(({ id, direction }) => direction === 'download' || !uploader?.isSending(id)))
    })
    on('stats', (latest) => setStats((earlier) => [...earlier.slice(1 - POINTS), latest]))
    source.addEventListener('open', () => refreshAll('soon'))
    source.addEventListener('error', () => {
      // The browser gives up for good after an error status, so reconnecting is ours to do.
      source.close()
      setTransfers('lost')
      timer = setTimeout(() => setAttempt(attempt + 1), RECONNECT)
      ask('api/session').catch((error: unknown) => hasStatus(error, 401) && onSignedOut())
    })
    return () => {
      clearTimeout(timer)
      source.close()
    }
  }, [mode, attempt])

  const shown = mode !== 'crowded' && Array.isArray(transfers) ? transfers : []
  const state =
    mode === 'crowded'
      ? 'Paused, to leave every connection to your upload'
      : typeof transfers === 'string'
        ? { connecting: 'Connecting…', lost: 'The server cannot be reached. Reconnecting…' }[transfers]
        : shown.length === 0
          ? 'Nothing is moving on your other clients'
          : `${shown.length} moving`
  const throughput = {
    Upload: stats.map((one) => one.uploadBytesPerSecond),
    Download: stats.map((one) => one.downloadBytesPerSecond),
  }
  return (
    <Section
      title="Live transfers"
      tools={
        <span class="faint" role="status">
          {state}
        </span>
      }
    >
      {isAdmin && (
        <div class="plots">
          <Plot series={throughput} format={(rate) => `${formatSize(rate)}/s`} />
          <Plot series={{ 'Server memory': stats.map(({ memory }) => memory) }} format={formatSize} />
        </div>
      )}
      <ul>{shown.map(rowOf)}</ul>
    </Section>
  )
}

function rowOf({ name, direction, position, size, bytesPerSecond }: LiveTransfer): VNode {
  const verb = direction === 'upload' ? 'Uploading' : 'Downloading'
  return (
    <li class="row">
      <div class="name">{printable(name)}</div>
      <div class="facts">{`${verb} · ${formatPace(position, size, bytesPerSecond)}`}</div>
      <progress {...(size ? { value: position / size } : {})} aria-label={`${verb} ${printable(name)}`} />
    </li>
  )
}
