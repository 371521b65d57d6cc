/** Who has sent what through an invitation, and each download through a share. */
import type { VNode } from 'preact'
import { type DownloadRecord, outcomeOf, progressOf, type SubmissionRecord } from '../../protocol/handover.js'
import type { LinkDetails } from '../../protocol/record.js'
import { printable } from '../../protocol/text.js'
import { ask } from '../api.js'
import { downloadZip } from '../browse/bulk.js'
import { folderHash } from '../browse/row.js'
import { facts, formatDate } from '../format.js'
import { useLoaded } from '../ui/hooks.js'
import { LISTS } from '../ui/observable.js'
import { Button, Message, Problem } from '../ui/parts.js'

export function LinkUse({ id, mayRead }: { id: string; mayRead: boolean }): VNode {
  const { value, problem } = useLoaded(() => ask<LinkDetails>(`api/links/${id}`), id, LISTS.links)
  const { submissions = [], downloads = [], older } = value ?? {}
  return (
    <>
      <ul>
        {submissions.map((submission) => (
          <Submission key={submission.id} submission={submission} mayRead={mayRead} />
        ))}
        {downloads.map(downloadRow)}
      </ul>
      {older && <p class="facts">and {older} older</p>}
      <Problem text={problem} />
    </>
  )
}

function Submission({ submission, mayRead }: { submission: SubmissionRecord; mayRead: boolean }): VNode {
  const { id, from, message, folder, received, createdAt, finishedAt } = submission
  const sender = from ? printable(from) : 'No name given'
  const hasFiles = mayRead && received.files > 0
  return (
    <li class="row">
      <div>
        <div class="name">{sender}</div>
        <div class={finishedAt ? 'facts good' : 'facts danger'}>
          {facts(capitalised(progressOf(submission)), formatDate(finishedAt ?? createdAt))}
        </div>
      </div>
      <div class="actions">
        {hasFiles && folder && (
          <a class="button" href={folderHash(folder)} aria-label={`Open: ${sender}`}>
            Open
          </a>
        )}
        {hasFiles && (
          <Button
            label={`Download: ${sender}`}
            onClick={() => downloadZip(from ? `from ${sender}` : 'the submission', { submissions: [id] })}
          >
            Download
          </Button>
        )}
      </div>
      {message && (
        <div class="wide">
          <Message text={message} />
        </div>
      )}
    </li>
  )
}

function downloadRow(download: DownloadRecord): VNode {
  const { startedAt, address, userAgent, completedAt } = download
  return (
    <li class="row">
      <div class="wide">
        <div class={completedAt ? 'name good' : 'name'}>{capitalised(outcomeOf(download))}</div>
        <div class="facts clipped">
          {facts(formatDate(startedAt), printable(address), programOf(userAgent))}
        </div>
      </div>
    </li>
  )
}

/** Every browser names those that it descends from too, so the order matters. */
function programOf(userAgent: string): string {
  const known = ['Edg', 'Firefox', 'Chrome', 'Safari'].find((name) => userAgent.includes(`${name}/`))
  return known === 'Edg' ? 'Edge' : (known ?? printable(userAgent))
}

function capitalised(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1)
}
