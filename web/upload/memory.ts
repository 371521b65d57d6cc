/** The unfinished uploads of this browser, kept across reloads. */

const VERSION = 1

export interface Remembered {
  /** The upload key, which makes creating it safe to repeat. */
  key: string
  name: string
  size: number
  id?: string
}

export class Memory {
  readonly #prefix: string

  /** `owner` keeps apart the users and links that share a browser. */
  constructor(owner: string) {
    this.#prefix = `longhaul ${JSON.stringify([location.pathname.replace(/\/$/, ''), owner])} `
  }

  all(): Remembered[] {
    return (
      attempt(() =>
        Object.keys(localStorage)
          .filter((name) => name.startsWith(this.#prefix))
          .flatMap((name) => attempt(() => JSON.parse(localStorage[name])) ?? [])
          .filter(({ version }) => version === VERSION),
      ) ?? []
    )
  }

  keep(upload: Remembered): void {
    attempt(() =>
      localStorage.setItem(this.#prefix + upload.key, JSON.stringify({ ...upload, version: VERSION })),
    )
  }

  forget(upload: Remembered): void {
    attempt(() => localStorage.removeItem(this.#prefix + upload.key))
  }
}

export function newKey(): string {
  return Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) =>
    byte.toString(16).padStart(2, '0'),
  ).join('')
}

/** Storage may be switched off or full. Uploads still work, but not across a reload. */
function attempt<T>(use: () => T): T | undefined {
  try {
    return use()
  } catch {
    return undefined
  }
}
