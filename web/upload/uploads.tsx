/** The drop zone and the list of jobs. */
import type { ComponentChildren, VNode } from 'preact'
import { useEffect, useLayoutEffect, useState } from 'preact/hooks'
import { printable } from '../../protocol/text.js'
import { useObserved } from '../ui/hooks.js'
import { Button, Section } from '../ui/parts.js'
import { JobCard, type JobCardProps } from './job-card.js'
import { acceptDrops, type Choice, chooseFiles, chooseFolder } from './picking.js'
import type { Uploader } from './uploader.js'

export function DropZone({
  uploader,
  hint,
  children,
}: {
  uploader: Uploader
  hint: string
  children?: ComponentChildren
}): VNode {
  const { remark, folder } = useObserved(uploader)
  const [isOver, setOver] = useState(false)
  const add = (choice: Promise<Choice>): void => void uploader.add(choice)
  useLayoutEffect(() => acceptDrops(setOver, add), [])
  useEffect(() => {
    const redraw = (): void => uploader.changed()
    addEventListener('hashchange', redraw)
    return () => removeEventListener('hashchange', redraw)
  }, [])
  return (
    <section class={isOver ? 'card stack drop over' : 'card stack drop'} aria-label="Send files">
      <h2>Drop files or folders here</h2>
      <div class="actions">
        <Button class="primary" onClick={() => chooseFiles(add)}>
          Choose files
        </Button>
        <Button onClick={() => chooseFolder(add)}>Choose a folder</Button>
      </div>
      <p class="faint">{folder ? `They go into the folder that is open, ${printable(folder)}` : hint}</p>
      <p role="status">{remark || null}</p>
      {children}
    </section>
  )
}

export function Uploads(props: Omit<JobCardProps, 'job'>): VNode | null {
  const { jobs } = useObserved(props.uploader)
  if (jobs.length === 0) return null
  return (
    <Section title="Uploads">
      <ul class="jobs">
        {jobs.map((job) => (
          <JobCard key={job.id} job={job} {...props} />
        ))}
      </ul>
    </Section>
  )
}
