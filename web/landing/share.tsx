import type { VNode } from 'preact'
import { useEffect, useState } from 'preact/hooks'
import type { SelectionRecord } from '../../protocol/handover.js'
import type { FileRecord, SharedFolder } from '../../protocol/record.js'
import { formatSize, printable, quoted } from '../../protocol/text.js'
import { ask, download, fileUrl, ROOT } from '../api.js'
import { Browser } from '../browse/browser.js'
import { FileNotes, Preview, previewVerb } from '../browse/preview.js'
import type { Listed } from '../browse/row.js'
import { countOf, facts, formatAmount, formatDate } from '../format.js'
import { SavePanel } from '../save/panel.js'
import { canSave, Saver } from '../save/saver.js'
import { useAction, useLoaded, useObserved } from '../ui/hooks.js'
import { Button, Folded, Message, Notice, Problem, setTitle } from '../ui/parts.js'
import { type Link, makerOf } from './link.js'

interface Props {
  link: Link
  saver: Saver
}

export function SharePage({ link }: { link: Link }): VNode {
  const [saver] = useState(() => new Saver(link.fileId))
  useObserved(saver)
  return link.folder ? (
    <FolderPage link={link} folder={link.folder} saver={saver} />
  ) : (
    <FilePage link={link} saver={saver} />
  )
}

function FilePage({ link, saver }: Props): VNode | null {
  const { value: file, problem } = useLoaded(() =>
    ask<FileRecord>(`api/files/${encodeURIComponent(link.fileId ?? '')}`),
  )
  const save = useAction(() => saver.choose([]))
  useEffect(() => file && setTitle(file.name), [file?.name])
  const failure = file ? file.failure : problem
  if (failure)
    return (
      <Notice title="This is not available">
        <p role="alert">{failure}</p>
      </Notice>
    )
  if (!file) return null
  const isWhole = file.state !== 'receiving'
  return (
    <>
      <section class="card stack hero">
        <div class="spread">
          <div>
            <h2>{printable(file.name)}</h2>
            <p class="faint">{facts(formatSize(file.size ?? file.offset), termsOf(link))}</p>
          </div>
          {isWhole && <Ways href={fileUrl(file.id)} verb="Download" save={save.run} saver={saver} />}
        </div>
        <Message text={link.message} hasLinks />
        <Problem text={save.problem} />
        {!isWhole && (
          <p>{`It is still being uploaded: ${formatAmount(file.offset, file.size)}. Reload this page later.`}</p>
        )}
        {isWhole && previewVerb(file) && <Preview file={file} />}
        <div>
          <FileNotes file={file} />
          <HowToResume />
        </div>
      </section>
      <SavePanel saver={saver} />
    </>
  )
}

function FolderPage({ link, folder, saver }: Props & { folder: SharedFolder }): VNode {
  const select = (paths: string[]): Promise<SelectionRecord> =>
    ask<SelectionRecord>('api/selections', 'POST', { paths })
  const { value: remaining } = useLoaded(() => select([]))
  const { zip = 'zip', missing = 0, missingPaths = [] } = remaining ?? {}
  const { files, size } = remaining ?? folder
  const pathsOf = (chosen: Listed[]): string[] => chosen.map(({ name }) => name)
  const save = useAction((chosen: Listed[]) => saver.choose(pathsOf(chosen)))
  const take = useAction(async (chosen: Listed[]) => {
    const part = await select(pathsOf(chosen))
    if (!part.zip) throw new Error('Those files have been deleted since this link was made.')
    download(ROOT + part.zip)
  })
  useEffect(() => setTitle(folder.name), [folder.name])
  const named = missingPaths.map((path) => quoted(path.slice(folder.prefix.length))).join(', ')
  const loss =
    missing > 0 &&
    `${countOf(missing, 'file')} ${missing === 1 ? 'is' : 'are'} no longer on the server: ${named}${missing > missingPaths.length ? ' and more' : ''}. Ask the sender for a new link.`
  const actions = {
    isGuest: true,
    download: take.run,
    save: canSave && !saver.isRunning ? save.run : undefined,
  }
  return (
    <>
      <section class="card stack hero">
        <div class="spread">
          <div>
            <h2>{printable(folder.name)}</h2>
            <p class="faint">{facts(countOf(files, 'file'), formatSize(size), termsOf(link))}</p>
          </div>
          {zip && (
            <Ways
              href={ROOT + zip}
              verb={missing > 0 ? 'Download the rest' : 'Download all'}
              save={() => save.run([])}
              saver={saver}
            />
          )}
        </div>
        <Message text={link.message} hasLinks />
        <Problem text={save.problem || take.problem || loss || ''} />
        <HowToResume />
      </section>
      <SavePanel saver={saver} />
      <Browser top={folder} actions={actions} />
    </>
  )
}

/** The browser's own download, and where the browser allows it, ours. */
function Ways({
  href,
  verb,
  save,
  saver,
}: {
  href: string
  verb: string
  save(event: Event): unknown
  saver: Saver
}): VNode {
  return (
    <div class="actions">
      {canSave && (
        <Button class="primary" disabled={saver.isRunning} onClick={save}>
          Save to a folder
        </Button>
      )}
      <a class={canSave ? 'button' : 'button primary'} href={href} download="">
        {verb}
      </a>
    </div>
  )
}

function HowToResume(): VNode {
  return (
    <Folded summary="If the download stops">
      <p>
        Open your browser's list of downloads, and choose Resume or Retry there. It goes on where it stopped,
        while clicking the button here again would start from the beginning.
      </p>
      <p>
        {canSave
          ? '"Save to a folder" is faster from far away, carries on by itself after a cut, and checks every file.'
          : 'On a computer, Chrome and Edge can also save it to a folder, if this address starts with https. That carries on by itself after a cut, and checks every file.'}
      </p>
    </Folded>
  )
}

function termsOf(link: Link): string {
  const maker = makerOf(link)
  return `shared ${maker ? `by ${maker}` : 'with you'} until ${formatDate(link.expiresAt)}`
}
