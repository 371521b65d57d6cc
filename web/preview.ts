/** Pictures, video and audio in place. */

import type { FileRecord } from '../protocol/record.js'
import { printable } from '../protocol/text.js'
import { isWhole } from '../protocol/tree.js'
import { MiB } from '../protocol/wire.js'
import { fileUrl } from './api.js'
import { element, fill } from './dom.js'

const PICTURE = /^image\/(jpeg|png|gif|webp|avif|bmp|svg\+xml)$/
/** The server makes no small copies, so a thumbnail is the picture itself. */
const LARGEST_THUMBNAIL = 5 * MiB

export function previewVerb({ type }: FileRecord): 'Play' | 'View' | undefined {
  if (/^(video|audio)\//.test(type)) return 'Play'
  return type.startsWith('image/') ? 'View' : undefined
}

/** Marked, so that looking does not count as a download of a share. */
function sourceOf({ id }: FileRecord): string {
  return `${fileUrl(id)}?preview=1`
}

export function thumbnail(file: FileRecord): HTMLElement | undefined {
  if (!PICTURE.test(file.type) || !isWhole(file) || file.offset > LARGEST_THUMBNAIL) return undefined
  const picture = element('img', {
    class: 'thumbnail',
    loading: 'lazy',
    decoding: 'async',
    alt: '',
    src: sourceOf(file),
  })
  picture.addEventListener('error', () => picture.remove())
  return picture
}

export function preview(file: FileRecord, autoplay: boolean): HTMLElement {
  const [kind, name, src] = [file.type.split('/')[0], printable(file.name), sourceOf(file)]
  const media =
    kind === 'image'
      ? element('img', { src, alt: name })
      : element(kind === 'audio' ? 'audio' : 'video', {
          src,
          controls: true,
          autoplay,
          preload: 'metadata',
          'aria-label': name,
        })
  const holder = element('div', { class: 'wide preview' }, media)
  const giveUp = (): void =>
    fill(
      holder,
      element(
        'p',
        { role: 'alert' },
        `This browser cannot ${kind === 'image' ? 'show' : 'play'} this file. `,
        element('a', { href: fileUrl(file.id), download: true }, 'Download it'),
        ' to open it in another program.',
      ),
    )
  media.addEventListener('error', giveUp)
  // A browser that knows only the sound track reports no error, and shows black.
  media.addEventListener(
    'loadedmetadata',
    () => media instanceof HTMLVideoElement && media.videoWidth === 0 && giveUp(),
  )
  return holder
}
