/** The event loop's side of the hashing thread. One thread serves the process and answers in order. */

import { Worker } from 'node:worker_threads'
import { markHandled } from '../platform/concurrency.js'
import { revivedError } from '../platform/system-error.js'
import type { HashReply, HashRequest } from './hash-worker.js'
import { SOURCE } from './hash-worker-source.js'

type Step = HashRequest extends infer R ? (R extends unknown ? Omit<R, 'session'> : never) : never

class HashThread {
  /** Once the thread has died its hashes are lost, so its sessions fail and new ones get a new thread. */
  failure: Error | undefined
  readonly #waiting: { resolve(reply: HashReply): void; reject(error: Error): void }[] = []
  readonly #worker = new Worker(SOURCE, {
    eval: true,
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 1 },
  })

  constructor() {
    this.#worker.on('message', (reply: HashReply) => {
      const caller = this.#waiting.shift()
      if (this.#waiting.length === 0) this.#worker.unref()
      if (reply.error) caller?.reject(revivedError(reply.error))
      else caller?.resolve(reply)
    })
    this.#worker.on('error', (error: Error) => {
      this.failure = error
      for (const caller of this.#waiting.splice(0)) caller.reject(error)
    })
    this.#worker.unref()
  }

  ask(request: HashRequest): Promise<HashReply> {
    if (this.failure) return Promise.reject(this.failure)
    this.#worker.ref()
    this.#worker.postMessage(request)
    return new Promise((resolve, reject) => this.#waiting.push({ resolve, reject }))
  }
}

let shared: HashThread | undefined
let sessions = 0

function sharedThread(): HashThread {
  if (!shared || shared.failure) shared = new HashThread()
  return shared
}

/** One running SHA-256 in the hashing thread. */
export class HashSession {
  readonly #id = ++sessions
  #thread = sharedThread()

  ask(step: Step): Promise<HashReply> {
    return markHandled(this.#thread.ask({ ...step, session: this.#id }))
  }

  /** A session that goes on separately from where this one will be after the steps asked so far. */
  fork(): HashSession {
    const copy = new HashSession()
    copy.#thread = this.#thread
    void this.ask({ kind: 'copy', into: copy.#id })
    return copy
  }

  /** Frees the session, whether or not its digest is awaited. */
  end(): Promise<string> {
    return markHandled(this.ask({ kind: 'end' }).then(({ sha256 }) => sha256 as string))
  }
}
