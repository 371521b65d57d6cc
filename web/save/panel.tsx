import type { VNode } from 'preact'
import { useEffect } from 'preact/hooks'
import { formatSize, printable, quoted } from '../../protocol/text.js'
import { countOf, facts, formatAmount, formatPace } from '../format.js'
import { useAction, useObserved, useRate } from '../ui/hooks.js'
import { announce, Names, Problem } from '../ui/parts.js'
import type { SaveState } from './messages.js'
import type { Saver } from './saver.js'

/** How saving into a folder is going. */
export function SavePanel({ saver }: { saver: Saver }): VNode | null {
  const { chosen, state, isRunning } = useObserved(saver)
  const resume = useAction(() => saver.resume())
  const rate = useRate(isRunning ? state?.position : undefined)
  const isDone = state?.stage === 'ended' && state.failed === 0
  const status = state
    ? statusOf(state, rate)
    : 'Not finished. What had been saved is kept, and only the rest is fetched.'
  useEffect(() => void (state && !isRunning && announce(status)), [state?.stage])
  if (!chosen) return null
  return (
    <section class={isDone ? 'card stack success' : 'card stack'} aria-label="Saving">
      <div class="spread">
        <div>
          <h2>{`${isDone ? 'Saved in' : 'Saving into'} ${quoted(printable(chosen.folder.name) || 'your folder')}`}</h2>
          <p class={isDone ? 'facts good' : 'facts'}>{status}</p>
        </div>
        <div class="actions">
          {!isDone && (
            <button
              type="button"
              class={isRunning ? undefined : 'primary'}
              onClick={isRunning ? () => saver.pause() : resume.run}
            >
              {isRunning ? 'Pause' : state?.stage === 'ended' ? 'Try again' : 'Resume saving'}
            </button>
          )}
          {!isRunning && (
            <button type="button" onClick={() => saver.dismiss()}>
              Dismiss
            </button>
          )}
        </div>
      </div>
      {state && state.stage !== 'ended' && (
        <progress aria-label="Progress of saving" value={state.position / (state.size || 1)} />
      )}
      <Problem
        text={
          resume.problem ||
          (state?.stage === 'stopped' && state.trouble) ||
          (state?.failed ? `${countOf(state.failed, 'file')} failed.` : '')
        }
      />
      <Names label="Files that failed" rows={state?.failures ?? []} total={state?.failed} />
      <Names label="Remarks" rows={state?.remarks ?? []} />
    </section>
  )
}

function statusOf(
  { stage, files, done, size, position, isJoining, trouble, failed }: SaveState,
  rate: number,
): string {
  const count = files > 1 && `${done.toLocaleString('en')} of ${countOf(files, 'file')}`
  const amount = facts(count, formatAmount(position, size))
  if (stage === 'ended')
    return failed > 0
      ? facts('Not all was saved', amount)
      : facts('Saved and verified', files !== 1 && countOf(files, 'file'), formatSize(size))
  if (stage !== 'running') return facts(stage === 'paused' ? 'Paused' : 'Stopped', files > 0 && amount)
  if (trouble) return facts(`${navigator.onLine ? trouble : 'Offline.'} It will carry on by itself`, amount)
  if (files === 0) return 'Reading the list of files…'
  return isJoining && position >= size
    ? 'Putting it together, and comparing the SHA-256…'
    : facts(count, formatPace(position, size, rate))
}
