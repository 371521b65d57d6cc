import { useEffect, useLayoutEffect, useReducer, useRef, useState } from 'preact/hooks'
import { explain } from '../call.js'
import type { Observable } from './observable.js'
import { Refresher } from './refresher.js'

const RATE_WINDOW = 5000

export function useObserved<State extends Observable>(state: State): State {
  const [, redraw] = useReducer<number, void>((count) => count + 1, 0)
  useLayoutEffect(() => state.listen(() => redraw()), [state])
  return state
}

/** An action whose failure becomes `problem`. A second press while it runs does nothing. */
export function useAction<Input = unknown>(
  action: (input: Input) => Promise<unknown>,
): { run(input: Input): Promise<void>; problem: string } {
  const isRunning = useRef(false)
  const [problem, setProblem] = useState('')
  const run = async (input: Input): Promise<void> => {
    if (isRunning.current) return
    isRunning.current = true
    setProblem('')
    await action(input).catch((error: unknown) => setProblem(explain(error)))
    isRunning.current = false
  }
  return { run, problem }
}

/** Loads something of the server's, and again whenever `key` changes or `list` says so. The last value stays meanwhile. */
export function useLoaded<Value>(
  load: (signal: AbortSignal) => Promise<Value>,
  key = '',
  list?: Observable<'now' | 'soon'>,
): { value?: Value; problem?: string } {
  const [state, setState] = useState<{ value?: Value; problem?: string }>({})
  useEffect(() => {
    const refresher = new Refresher((signal) =>
      load(signal).then(
        (value) => void (signal.aborted || setState({ value })),
        (error: unknown) =>
          void (signal.aborted || setState(({ value }) => ({ value, problem: explain(error) }))),
      ),
    )
    void refresher.now()
    const stopListening = list?.listen((when) => refresher[when]())
    return () => {
      stopListening?.()
      refresher.stop()
    }
  }, [key])
  return state
}

/** In bytes a second, over the last few seconds of drawing. Without a `position` it starts afresh. */
export function useRate(position: number | undefined): number {
  const samples = useRef<{ at: number; position: number }[]>([])
  const at = performance.now()
  samples.current =
    position === undefined
      ? []
      : [...samples.current.filter((sample) => at - sample.at < RATE_WINDOW), { at, position }]
  const [oldest] = samples.current
  return oldest && at - oldest.at > 200
    ? Math.max(0, (((position as number) - oldest.position) * 1000) / (at - oldest.at))
    : 0
}
