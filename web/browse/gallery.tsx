import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import type { FileRecord } from '../../protocol/record.js'
import { formatSize } from '../../protocol/text.js'
import { fileUrl } from '../api.js'
import { Button, openDialog } from '../ui/parts.js'
import { FileNotes, Preview, Thumbnail } from './preview.js'
import { Checkbox, nameIn, type RowProps } from './row.js'

type Tile = RowProps<FileRecord>

/** Pictures as small copies. The picture itself is fetched only when it is opened. */
export function Gallery({ tiles }: { tiles: Tile[] }): VNode {
  const open = (first: number): void =>
    openDialog('Pictures', (close) => <Viewer tiles={tiles} first={first} close={close} />, 'card viewer')
  return (
    <ul class="gallery">
      {tiles.map((tile, index) => (
        <li key={tile.listed.id}>
          <Button class="tile" label={`View ${nameIn(tile)}`} onClick={() => open(index)}>
            <Thumbnail file={tile.listed} />
          </Button>
          <div class="lead">
            <Checkbox {...tile} />
            <span class="facts clipped">{nameIn(tile)}</span>
          </div>
        </li>
      ))}
    </ul>
  )
}

function Viewer({ tiles, first, close }: { tiles: Tile[]; first: number; close(): void }): VNode {
  const [index, setIndex] = useState(first)
  // On a phone, going back is how one leaves a picture.
  useEffect(() => {
    addEventListener('hashchange', close)
    return () => removeEventListener('hashchange', close)
  }, [])
  const tile = tiles[index] as Tile
  const file = tile.listed
  const step = (by: number): void => setIndex((index + by + tiles.length) % tiles.length)
  return (
    <>
      <Preview key={file.id} file={file} />
      <div class="spread">
        <div>
          <div class="name">{nameIn(tile)}</div>
          <div class="facts">{formatSize(file.offset)}</div>
          <FileNotes file={file} />
        </div>
        <div class="actions">
          {tiles.length > 1 && <Button onClick={() => step(-1)}>Previous</Button>}
          {tiles.length > 1 && <Button onClick={() => step(1)}>Next</Button>}
          <Button onClick={close}>Close</Button>
          <a class="button primary" href={fileUrl(file.id)} download="">
            Download
          </a>
        </div>
      </div>
    </>
  )
}
