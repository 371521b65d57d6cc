import type { FileRecord } from '../protocol/record.js'
import { filePath, ROOT } from './api.js'
import { element } from './dom.js'

export function isPlayable({ type }: FileRecord): boolean {
  return /^(video|audio)\//.test(type)
}

export function player(file: FileRecord, autoplay: boolean): HTMLElement {
  const attributes = {
    src: ROOT + filePath(file.id),
    controls: true,
    autoplay,
    preload: 'metadata',
    'aria-label': file.name,
  }
  const media = element(file.type.startsWith('audio/') ? 'audio' : 'video', attributes)
  const holder = element('div', { class: 'player' }, media)
  media.addEventListener('error', () => {
    media.replaceWith(
      element(
        'p',
        { class: 'faint', role: 'alert' },
        'This browser cannot play the file. Download it instead.',
      ),
    )
  })
  return holder
}
