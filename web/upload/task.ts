import { RequestSizer } from '../../client/upload/request-sizer.js'
import type { FileRecord } from '../../protocol/record.js'
import { messageOf } from '../../protocol/text.js'
import { HEADER } from '../../protocol/wire.js'
import { filePath, RequestError, request, requestJson } from '../api.js'
import { sha256Of } from './checksums.js'
import { type Memory, newKey, type Remembered } from './memory.js'
import { create, matchesSent, sendRest } from './wire.js'

/** `orphaned` is an upload from before a reload, which needs its file again; `mismatched` was given another. */
export type Stage =
  | 'orphaned'
  | 'mismatched'
  | 'queued'
  | 'checking'
  | 'sending'
  | 'retrying'
  | 'paused'
  | 'verifying'
  | 'done'
  | 'delivered'
  | 'failed'

const RUNNING: Stage[] = ['checking', 'sending', 'retrying', 'verifying']
const LONGEST_DELAY = 4000
const RATE_WINDOW = 5000

/** One file's upload, from being chosen to being proven. */
export class Task {
  readonly saved: Remembered
  stage: Stage = 'orphaned'
  position = 0
  /** Why it is retrying or has failed. */
  trouble = ''
  readonly #memory: Memory
  readonly #onChange: (task: Task, isNewStage: boolean) => void
  readonly #sizer = new RequestSizer(Number.POSITIVE_INFINITY)
  #file: File | undefined
  #isChecked = false
  #digest: { sha256: Promise<string>; stop: AbortController } | undefined
  #run = new AbortController()
  #samples: { at: number; position: number }[] = []
  #acknowledged = 0
  #failures = 0
  /** The length of the request whose outcome is not known. */
  #inFlight = 0

  constructor(saved: Remembered, memory: Memory, onChange: (task: Task, isNewStage: boolean) => void) {
    this.saved = saved
    this.#memory = memory
    this.#onChange = onChange
  }

  get isRunning(): boolean {
    return RUNNING.includes(this.stage)
  }

  get isFinished(): boolean {
    return this.stage === 'done' || this.stage === 'delivered'
  }

  get bytesPerSecond(): number {
    const [first] = this.#samples
    const elapsed = first ? performance.now() - first.at : 0
    return first && elapsed > 200 ? Math.max(0, ((this.position - first.position) * 1000) / elapsed) : 0
  }

  give(file: File): void {
    this.#digest?.stop.abort()
    this.#digest = undefined
    this.#file = file
    this.#isChecked = false
    this.resume()
  }

  resume(): void {
    this.#enter('queued')
  }

  pause(): void {
    this.#run.abort()
    this.#enter('paused')
  }

  /** The server has the whole file: another tab finished it, or this one did before a reload. */
  deliver(): void {
    this.#memory.forget(this.saved)
    this.#enter('delivered')
  }

  /** Deletes what was sent, but never a whole file unless `isWrong`. What cannot be reached expires. */
  discard(isWrong = false): void {
    const { id } = this.saved
    this.#run.abort()
    this.#digest?.stop.abort()
    this.#memory.forget(this.saved)
    const headers = isWrong ? undefined : { [HEADER.ifUnfinished]: '1' }
    if (id && !this.isFinished) request(filePath(id), { method: 'DELETE', headers }).catch(() => {})
  }

  /** Gives up what was sent, and sends the chosen file from its start. */
  startOver(): void {
    const file = this.#file as File
    this.discard()
    const name = this.#isNamesake(file) ? this.saved.name : file.name
    Object.assign(this.saved, { key: newKey(), id: undefined, name, size: file.size })
    this.position = this.#acknowledged = 0
    this.give(file)
  }

  async start(): Promise<void> {
    this.#run = new AbortController()
    const { signal } = this.#run
    this.#failures = 0
    while (!signal.aborted) {
      try {
        return this.#enter(await this.#attempt(this.#file as File, signal))
      } catch (error) {
        if (signal.aborted) return
        if (!(await this.#recover(error, signal))) return
      }
    }
  }

  async #attempt(file: File, signal: AbortSignal): Promise<Stage> {
    if (this.stage !== 'retrying') this.#enter(this.saved.id && !this.#isChecked ? 'checking' : 'sending')
    // Equal bytes so far, or none at all, do not make it the file of that name.
    if (!this.#isNamesake(file) || file.size !== this.saved.size) return 'mismatched'
    this.#memory.keep(this.saved)
    this.saved.id ??= await create(this.saved, file, signal).finally(() => {
      this.#isChecked = true
    })
    const { id } = this.saved
    this.#memory.keep(this.saved)
    this.#isChecked ||= await matchesSent(id, file, signal, (position) => this.#move(position))
    if (!this.#isChecked) return 'mismatched'

    if (!this.#digest) {
      const stop = new AbortController()
      this.#digest = { sha256: sha256Of(file, stop.signal), stop }
      this.#digest.sha256.catch(() => {})
    }
    await sendRest(id, file, this.#sizer, signal, {
      onRequest: (length) => {
        this.#inFlight = length
      },
      onOffset: (offset) => this.#acknowledge(offset),
      onPosition: (position) => this.#move(position),
    })
    this.#enter('verifying')
    let record: FileRecord
    do record = await requestJson(`api/${filePath(id)}?wait=10`, { signal })
    while (record.state === 'verifying')
    if (record.sha256 !== (await this.#digest.sha256)) {
      this.discard(record.state === 'ready')
      Object.assign(this.saved, { key: newKey(), id: undefined })
      throw new Error(record.failure ?? "The server's copy did not match this file, and was withdrawn.")
    }
    signal.throwIfAborted()
    this.#memory.forget(this.saved)
    return 'done'
  }

  /** Returns true, after a pause, if the upload should be tried again. */
  async #recover(error: unknown, signal: AbortSignal): Promise<boolean> {
    const failure = error instanceof RequestError ? error : undefined
    this.trouble = messageOf(error)
    if (failure?.status === 413 && !failure.code && this.#sizer.refused(this.#inFlight)) return true
    if (failure?.code === 'not_found' && this.saved.id) {
      this.startOver()
      return false
    }
    if (!failure?.mayPass) {
      // The browser forgets a file that has changed, so only choosing it again can help.
      this.#enter(failure || !this.saved.id ? 'failed' : 'orphaned')
      return false
    }
    this.#enter('retrying')
    const backoff = Math.min(LONGEST_DELAY, 100 * 2 ** this.#failures++) * (0.5 + Math.random() / 2)
    const waiting = new AbortController()
    await new Promise((resolve) => {
      setTimeout(resolve, failure.retryAfter + backoff)
      addEventListener('online', resolve, { signal: waiting.signal })
    })
    waiting.abort()
    return !signal.aborted
  }

  #isNamesake(file: File): boolean {
    return file.name === this.saved.name.split('/').at(-1)
  }

  #acknowledge(offset: number): void {
    if (offset > this.#acknowledged) this.#failures = 0
    else if (this.#inFlight > 0 && this.stage === 'retrying') this.#sizer.failed(this.#inFlight)
    this.#inFlight = 0
    this.#acknowledged = offset
    if (this.stage !== 'sending') this.#enter('sending')
    this.#move(offset)
  }

  #move(position: number): void {
    const at = performance.now()
    this.position = position
    this.#samples = [...this.#samples.filter((sample) => at - sample.at < RATE_WINDOW), { at, position }]
    this.#onChange(this, false)
  }

  #enter(stage: Stage): void {
    this.stage = stage
    this.#samples = []
    if (stage === 'paused') this.position = this.#acknowledged
    if (stage === 'queued' || stage === 'sending') this.trouble = ''
    this.#onChange(this, true)
  }
}
