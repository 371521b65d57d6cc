import type { ComponentChildren, VNode } from 'preact'
import { useAction } from './hooks.js'
import { Button, Problem } from './parts.js'

/** By their names. A ticked box is `on`, and an empty field is left out. */
export type Fields = Record<string, string | undefined>

interface FormProps {
  verb: string
  submit(fields: Fields, form: HTMLFormElement): Promise<unknown>
  close?(): void
  children?: ComponentChildren
}

export function fieldsOf(form: HTMLFormElement): Fields {
  return Object.fromEntries([...new FormData(form)].filter(([, value]) => value !== '')) as Fields
}

/** Its fields keep their own values, which `submit` is given. */
export function Form({ verb, submit, close, children }: FormProps): VNode {
  const { run, problem } = useAction((form: HTMLFormElement) => submit(fieldsOf(form), form))
  return (
    <form
      class="stack"
      onSubmit={(event) => {
        event.preventDefault()
        void run(event.currentTarget)
      }}
    >
      {children}
      <Problem text={problem} />
      <div class="actions end">
        {close && <Button onClick={close}>Close</Button>}
        <button type="submit" class="primary">
          {verb}
        </button>
      </div>
    </form>
  )
}

export function Choice({
  label,
  name,
  options,
  preferred,
}: {
  label: string
  name: string
  options: [string, number][]
  preferred: number
}): VNode {
  return (
    <label>
      {label}
      <select name={name}>
        {options.map(([text, value]) => (
          <option
            key={value}
            value={value}
            ref={(option) => void (option && Object.assign(option, { defaultSelected: value === preferred }))}
          >
            {text}
          </option>
        ))}
      </select>
    </label>
  )
}

export function Tick({
  label,
  name,
  isTicked = false,
}: {
  label: string
  name: string
  isTicked?: boolean
}): VNode {
  return (
    <label class="lead">
      <input type="checkbox" name={name} defaultChecked={isTicked} />
      {label}
    </label>
  )
}
