/** How `login` comes by a token: from standard input, from a prompt, or through the page. */
import { once } from 'node:events'
import { fstatSync } from 'node:fs'
import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { hasStatus } from '../client/errors.js'
import type { LoginOptions } from '../client/index.js'
import { pause } from '../platform/concurrency.js'
import type { Scope } from '../protocol/record.js'
import { printable } from '../protocol/text.js'
import type { Connected } from './client-options.js'
import { readOptionFile } from './secret-files.js'

/** Over SSH without a terminal, standard input is a pipe that stays silent. So is that of a slow password manager. */
const SILENT_PIPE = 2000

/** `isOwn`: the server has made it for this login. An empty one stands for none. */
export interface Obtained {
  token: string
  isOwn?: true
}

/** Shows the code, calls `onShown`, and waits for the approval. Undefined from a server that is too old, or has no tokens. */
type ThroughPage = (onShown?: () => void) => Promise<Obtained | undefined>

/** `connected` has no token. Where two ways are open, the first to bring one is taken. */
export async function obtainToken(
  connected: Connected,
  { browser, scope: scopes }: { browser?: boolean; scope?: Scope[] },
): Promise<Obtained> {
  const { client, terminal, common } = connected
  const done = new AbortController()
  const signal = AbortSignal.any([done.signal, common.signal as AbortSignal])
  let login: Promise<string> | undefined
  const throughPage: ThroughPage = async (onShown) => {
    let isShown = false
    const onCode: LoginOptions['onCode'] = ({ url, code, expiresAt }) => {
      isShown = true
      // A script that pipes a token in, however slowly, expects one line of JSON.
      if (browser) terminal.result({ url, code, expiresAt })
      // Even under --quiet, since nothing can happen without it.
      process.stderr.write(
        `In a browser on any device, open  ${printable(url)}\nand enter the code  ${printable(code)}\n`,
      )
      onShown?.()
    }
    try {
      login = client.team.login({ ...common, signal, scopes, onCode })
      return { token: await login, isOwn: true }
    } catch (error) {
      if (browser || isShown || !hasStatus(error, 401, 403, 404, 405, 501)) throw error
      return undefined
    }
  }
  try {
    if (browser) return (await throughPage()) as Obtained
    if (process.stdin.isTTY) return await inTerminal(connected.server, throughPage, signal)
    if (!fstatSync(0).isCharacterDevice()) return await fromPipe(throughPage, signal)
    const needsToken = await client.session(common).then(
      () => false,
      (error: unknown) => hasStatus(error, 401),
    )
    return (needsToken && (await throughPage())) || { token: '' }
  } finally {
    done.abort()
    // It withdraws its code, so that nobody approves a command that has gone.
    await login?.catch(() => {})
  }
}

/** A token can be pasted while the code waits. */
function inTerminal(server: URL, throughPage: ThroughPage, signal: AbortSignal): Promise<Obtained> {
  return new Promise((resolve, reject) => {
    const prompt = (question: string): unknown =>
      askSecretly(question, signal).then((token) => resolve({ token }), reject)
    throughPage(() => prompt(`Waiting for that. Token for ${server}, if you would rather paste one: `)).then(
      (approved) => (approved ? resolve(approved) : prompt(`Token for ${server}: `)),
      reject,
    )
  })
}

function fromPipe(throughPage: ThroughPage, signal: AbortSignal): Promise<Obtained> {
  const piped = readOptionFile('The token', '-').then((token): Obtained => ({ token }))
  return Promise.race([piped, pause(SILENT_PIPE, signal).then(async () => (await throughPage()) ?? piped)])
}

/** The terminal is in raw mode meanwhile, and what would be echoed goes nowhere. */
async function askSecretly(question: string, signal: AbortSignal): Promise<string> {
  const output = new Writable({ write: (_chunk, _encoding, done) => done() })
  const lines = createInterface({ input: process.stdin, output, terminal: true })
  lines.on('SIGINT', () => process.emit('SIGINT'))
  process.stderr.write(question)
  try {
    return await Promise.race([lines.question('', { signal }), once(lines, 'close').then(() => '')])
  } finally {
    lines.close()
    process.stderr.write('\n')
  }
}
