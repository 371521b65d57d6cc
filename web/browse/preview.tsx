/** Pictures, video and audio in place, and what else is said of a file's content. */
import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { isEncrypted } from '../../protocol/age.js'
import { hasThumbnail } from '../../protocol/pictures.js'
import type { FileRecord } from '../../protocol/record.js'
import { printable } from '../../protocol/text.js'
import { isWhole } from '../../protocol/tree.js'
import { fileUrl, ROOT } from '../api.js'
import { Folded } from '../ui/parts.js'

export function previewVerb({ type }: FileRecord): 'Play' | 'View' | undefined {
  if (/^(video|audio)\//.test(type)) return 'Play'
  return type.startsWith('image/') ? 'View' : undefined
}

export function isPicture(file: FileRecord): boolean {
  return hasThumbnail(file) && isWhole(file) && !file.kind
}

export function Thumbnail({ file }: { file: FileRecord }): VNode | null {
  const [hasFailed, setFailed] = useState(false)
  if (hasFailed || !isPicture(file)) return null
  const src = `${ROOT}api/files/${encodeURIComponent(file.id)}/thumbnail`
  // Lazy before the source, or Firefox fetches it at once.
  return (
    <img class="thumbnail" loading="lazy" decoding="async" alt="" src={src} onError={() => setFailed(true)} />
  )
}

export function Preview({ file, autoplay = false }: { file: FileRecord; autoplay?: boolean }): VNode {
  const [hasFailed, setFailed] = useState(false)
  const [kind] = file.type.split('/')
  const name = printable(file.name)
  // Marked, so that looking does not count as a download of a share.
  const common = { src: `${fileUrl(file.id)}?preview=1`, onError: () => setFailed(true) }
  const player = { ...common, controls: true, autoplay, preload: 'metadata', 'aria-label': name } as const
  return (
    <div class="wide preview">
      {hasFailed ? (
        <p role="alert">
          This browser cannot {kind === 'image' ? 'show' : 'play'} this file.{' '}
          <a href={fileUrl(file.id)} download="">
            Download it
          </a>{' '}
          to open it in another program.
        </p>
      ) : kind === 'image' ? (
        <img {...common} alt={name} />
      ) : kind === 'audio' ? (
        <audio {...player} />
      ) : (
        // A browser that knows only the sound track reports no error, and shows black.
        <video
          {...player}
          onLoadedMetadata={({ currentTarget }) => setFailed(currentTarget.videoWidth === 0)}
        />
      )}
    </div>
  )
}

/** The page has no keys, so it can only say how to open an encrypted file. A name never goes into the commands: they are for pasting. */
export function FileNotes({ file: { name, sha256 } }: { file: FileRecord }): VNode {
  return (
    <>
      {isEncrypted(name) && (
        <Folded summary="Encrypted. How to open it">
          You need its key or its passphrase, and the free program age. Download the file, and run{' '}
          <code>age --decrypt -i key.txt -o FILE FILE.age</code>, without -i for a passphrase. Or do both at
          once, with <code>longhaul download ADDRESS --identity key.txt</code>.
        </Folded>
      )}
      {sha256 && (
        <Folded summary="Checksum">
          SHA-256 <code>{sha256}</code>
        </Folded>
      )}
    </>
  )
}
