/** The ticked rows of one folder, on all its pages, and what can be done with them. */
import type { VNode } from 'preact'
import { useLayoutEffect, useState } from 'preact/hooks'
import { Button } from '../ui/parts.js'
import { isFile, type Listed, type RowActions } from './row.js'

interface Selection {
  chosen: ReadonlyMap<string, Listed>
  set(listed: Listed[], isSelected: boolean): void
  clear(): void
}

/** In a folder a row is a name, whichever version that comes to mean. In a search it is one version. */
export function keyOf(listed: Listed): string {
  return isFile(listed) && !('versions' in listed) ? listed.id : `/${listed.name}`
}

/** It is emptied when `place` changes. */
export function useSelection(place: string): Selection {
  const [chosen, setChosen] = useState<Selection['chosen']>(new Map())
  const clear = (): void => setChosen(new Map())
  useLayoutEffect(clear, [place])
  const set: Selection['set'] = (listed, isSelected) =>
    setChosen((before) => {
      const after = new Map(before)
      for (const one of listed) {
        if (isSelected) after.set(keyOf(one), one)
        else after.delete(keyOf(one))
      }
      return after
    })
  return { chosen, set, clear }
}

export function SelectionBar({
  selection,
  listed,
  actions,
}: {
  selection: Selection
  listed: Listed[]
  actions: RowActions
}): VNode {
  const { chosen } = selection
  const isAll = listed.every((one) => chosen.has(keyOf(one)))
  // A row may have changed since it was ticked.
  const latest = (): Listed[] =>
    [...chosen].map(([key, one]) => listed.find((row) => keyOf(row) === key) ?? one)
  const offered = [
    ['Download', 'Download the selection', actions.download],
    ['Save to a folder', 'Save to a folder: the selection', actions.save],
    ['Share', 'Share the selection', actions.share],
    ['Delete', 'Delete the selection', actions.remove],
  ] as const
  return (
    <div class="spread selection">
      <label class="lead">
        <input
          type="checkbox"
          checked={isAll}
          indeterminate={chosen.size > 0 && !isAll}
          onChange={({ currentTarget }) => selection.set(listed, currentTarget.checked)}
        />
        Select all on this page
      </label>
      <div class="actions">
        <span class="faint" role="status">
          {chosen.size > 0 && `${chosen.size} selected`}
        </span>
        {offered.map(
          ([text, label, act]) =>
            act &&
            chosen.size > 0 && (
              <Button
                key={text}
                label={label}
                class={text === 'Delete' ? 'danger' : undefined}
                onClick={() => act(latest())}
              >
                {text}
              </Button>
            ),
        )}
      </div>
    </div>
  )
}
