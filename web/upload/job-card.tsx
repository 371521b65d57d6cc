import type { VNode } from 'preact'
import { useEffect, useMemo, useRef } from 'preact/hooks'
import { formatSize, printable } from '../../protocol/text.js'
import { countOf, formatAmount, formatPace } from '../format.js'
import { useRate } from '../ui/hooks.js'
import { announce, Button, Folded, Names } from '../ui/parts.js'
import { type Activity, type Item, isFolder, isSendable, rootsOf, storedName } from './item.js'
import type { Job, Stage, Tally } from './job.js'
import { type Choice, chooseFiles, chooseFolder, reopen } from './picking.js'
import { saveReceipt } from './receipt.js'
import type { Uploader } from './uploader.js'

const MOST_LISTED = 100
/** A cut that is over sooner is not worth a word. */
const BRIEF = 500

export interface JobCardProps {
  job: Job
  uploader: Uploader
  /** As a receipt names them. */
  recipient: string
  share?(chosen: { name: string; id?: string }[]): void
}

type Shown = Stage | 'elsewhere' | 'revoked'

/** Shows one job: its failures first, then what is on its way. The files that went well are only counted. */
export function JobCard(props: JobCardProps): VNode {
  const { job, uploader } = props
  const title = useMemo(() => titleOf(job.items), [job])
  const own = job.stage
  const tally = job.tally()
  const isOver = own === 'done' || own === 'cancelled'
  const stage: Shown = isOver
    ? own
    : uploader.isRevoked
      ? 'revoked'
      : uploader.isElsewhere(job)
        ? 'elsewhere'
        : own
  const rate = useRate(stage === 'running' ? tally.position : undefined)
  const status = statusOf(job, stage, tally, rate)
  const { failed, left, size, position, done, files } = tally
  const trouble = [
    stage !== 'revoked' && job.refusal,
    uploader.remarks.get(job),
    failed.length > 0 && `${countOf(failed.length, 'file')} failed.`,
  ]
    .filter(Boolean)
    .join(' ')
  const before = useRef(stage)
  useEffect(() => {
    if (stage !== before.current && stage !== 'running') announce(`${title}: ${status} ${trouble}`)
    before.current = stage
  }, [stage])
  const rowsOf = (items: Item[], textOf: (item: Item) => string): { name: string; text: string }[] =>
    items.slice(0, MOST_LISTED).map((item) => ({ name: item.name, text: textOf(item) }))
  return (
    <li class={trouble || stage === 'orphaned' ? 'row job troubled' : 'row job'}>
      <div>
        <div class="name">{title}</div>
        <div class={stage === 'done' ? 'facts good' : 'facts'}>{status}</div>
      </div>
      <div class="actions">
        {Object.entries(buttonsOf(props, title, stage, tally)).map(
          ([key, [text, act]]) =>
            text && (
              <Button
                key={key}
                class={key === 'share' ? 'primary' : undefined}
                label={`${text}: ${title}`}
                onClick={act}
              >
                {text}
              </Button>
            ),
        )}
      </div>
      {!isOver && (
        <progress
          aria-label={`Progress of ${title}`}
          value={size > 0 ? position / size : done / (files || 1)}
        />
      )}
      <div class="wide">
        <p class="danger">{trouble || null}</p>
        <Names
          label="Files that failed"
          rows={rowsOf(failed, ({ failure }) => failure as string)}
          total={failed.length}
        />
        {job.items.length > 1 && (
          <Names
            rows={job.activities.map((activity) => ({ name: activity.name, text: stageOf(activity) }))}
          />
        )}
        {stage !== 'running' && stage !== 'elsewhere' && left.length > 0 && job.items.length > 1 && (
          <Folded summary="What is left">
            <Names
              label="Files that are left"
              rows={rowsOf(left, (item) => formatSize(item.size))}
              total={left.length}
            />
          </Folded>
        )}
      </div>
    </li>
  )
}

function titleOf(items: Item[]): string {
  const [first = '', ...others] = rootsOf(items).map((root) => printable(root.replace(/\/$/, '')))
  return others.length === 0 ? first : `${first} and ${others.length.toLocaleString('en')} more`
}

/** By keys that stay the same throughout, so that the keyboard's focus is not lost. */
function buttonsOf(
  { job, uploader, recipient, share }: JobCardProps,
  title: string,
  stage: Shown,
  { failed, left, done }: Tally,
): Record<string, [text: string | false | undefined, act: () => unknown]> {
  const onChoice = (choice: Promise<Choice>): void => void uploader.add(choice, job)
  const isOver = stage === 'done' || stage === 'cancelled' || stage === 'revoked'
  const hasHandles = stage === 'orphaned' && job.handles.length > 0
  const isIdle = !isOver && stage !== 'running' && stage !== 'elsewhere'
  const lacking =
    isIdle && !hasHandles ? [...failed, ...left].filter((item) => !isSendable(item) || item.isMismatched) : []
  const goOn = (): unknown => {
    if (stage === 'running') return job.pause()
    return hasHandles
      ? onChoice(
          reopen(
            job.handles.splice(0),
            left.map(({ name }) => name),
          ),
        )
      : job.start()
  }
  const shareAll = (): void => {
    const loose = job.items.filter(({ name }) => !name.includes('/'))
    share?.([
      ...job.folders.map((name) => ({ name })),
      ...loose.map((item) => ({ name: storedName(item), id: item.id })),
    ])
  }
  const end = (): void => {
    void uploader.end(job)
    if (job.isDismissed) document.querySelector<HTMLElement>('.drop button')?.focus()
  }
  const verbs: Partial<Record<Shown, string>> = { running: 'Pause', paused: 'Resume', refused: 'Try again' }
  return {
    main: [hasHandles ? 'Resume' : verbs[stage], goOn],
    folder: [
      lacking.some(({ name }) => name.includes('/')) && 'Choose the folder again',
      () => chooseFolder(onChoice),
    ],
    files: [lacking.some(({ name }) => !name.includes('/')) && 'Choose again', () => chooseFiles(onChoice)],
    retry: [!isOver && failed.some(isSendable) && 'Retry failed', () => job.retry()],
    share: [stage === 'done' && share && 'Get a link', shareAll],
    receipt: [
      done > 0 && (isOver || stage === 'failed' || stage === 'refused') && 'Save the receipt',
      () => saveReceipt(title, recipient, job.items),
    ],
    end: [isOver ? 'Dismiss' : 'Cancel', end],
  }
}

function statusOf(
  job: Job,
  stage: Shown,
  { files, done, size, position, left }: Tally,
  rate: number,
): string {
  const delivered = `${done.toLocaleString('en')} of ${countOf(files, 'file')}`
  const count = files > 1 ? `${delivered} · ` : ''
  const amount = count + formatAmount(position, size)
  const texts: Record<Shown, () => string> = {
    running: () => {
      const { failure, activities, isKept } = job
      const [only] = activities.length === 1 && !count ? activities : []
      if (failure && Date.now() - failure.since > BRIEF)
        return `${navigator.onLine ? failure.message : 'Offline.'} It will carry on by itself · ${amount}`
      if (activities.length === 0) return `Waiting · ${amount}`
      const pace = only?.stage && position === size ? stageOf(only) : count + formatPace(position, size, rate)
      return isKept ? pace : `${pace} · This browser will not remember it after a reload`
    },
    elsewhere: () => `Being sent in another tab · ${amount}`,
    paused: () => `Paused · ${amount}`,
    refused: () => `Stopped · ${amount}`,
    revoked: () => `Stopped for good, since the invitation was revoked. Delivered: at least ${delivered}`,
    failed: () => `Not all was delivered · ${amount}`,
    orphaned: () => {
      const unsent = left.filter((item) => !isFolder(item))
      return unsent.every((item) => item.position === item.size)
        ? `Delivered, but not yet compared with your copy · ${amount}`
        : `Unfinished: ${countOf(unsent.length, 'file')} and ${formatSize(size - position)} left · ${amount}`
    },
    done: () =>
      `Uploaded and verified · ${files === 1 ? '' : `${countOf(files, 'file')} · `}${formatSize(size)}`,
    cancelled: () => `Cancelled. What was delivered stays: at least ${delivered}`,
  }
  return texts[stage]()
}

function stageOf({ stage, position, size }: Activity): string {
  if (stage === 'verifying') return 'Sent. Comparing the SHA-256 at both ends…'
  return stage === 'checking' ? 'Comparing it with what the server has…' : formatAmount(position, size)
}
