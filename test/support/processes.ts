import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'

export const ROOT = fileURLToPath(new URL('../../', import.meta.url))
export const BIN = `${ROOT}dist/cli/bin.cjs`

/** Nothing of the developer's own settings reaches a process under test. */
const cleanEnv = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) =>
      !/^(LONGHAUL_|(https?|all|no)_proxy$|CURL_CA|SSL_CERT_FILE|NODE_OPTIONS|NODE_EXTRA_CA)/i.test(name),
  ),
)
cleanEnv.LONGHAUL_CONFIG_DIR = `${ROOT}.cache/no-logins`
cleanEnv.PATH += ':/usr/sbin:/sbin'

export function start(
  command,
  args,
  { env = {}, cwd = undefined, input = undefined, onEnd = onTestFinished, ...rest } = {},
) {
  const child = spawn(command, args.map(String), { env: { ...cleanEnv, ...env }, cwd, ...rest })
  const chunks = []
  const running = {
    child,
    stderr: '',
    get bytes() {
      return Buffer.concat(chunks)
    },
    get stdout() {
      return this.bytes.toString()
    },
    get json() {
      const last = this.stdout.trim().split('\n').at(-1)
      return last.startsWith('{') ? JSON.parse(last) : undefined
    },
    code: undefined,
    done: once(child, 'close').then(([code, signal]) => Object.assign(running, { code: code ?? signal })),
    kill(signal = 'SIGKILL') {
      child.kill(signal)
      return this.done
    },
  }
  child.stdout.on('data', (chunk) => chunks.push(chunk))
  child.stderr.on('data', (chunk) => {
    running.stderr += chunk
  })
  child.stdin.on('error', () => {})
  if (input !== 'open') child.stdin.end(input)
  onEnd(() => running.kill())
  return running
}

export const run = (command, args, options = {}) => start(command, args, options).done
/** `bin` names another version of the command, and `under` a program to run it through, such as `unshare`. */
export function startCli(args, { bin = BIN, under = [], ...options } = {}) {
  const [command, ...rest] = [...under, process.execPath, bin, ...args]
  return start(command, rest, options)
}
export const cli = (args, options = {}) => startCli(args, options).done

/** Waits for a condition, and returns its first truthy value. */
export async function until(check, timeout = 45_000) {
  // A long wait looks less often, since each look takes time from the processes under test.
  for (const since = Date.now(); ; await sleep(Math.min(100, 15 + (Date.now() - since) / 50))) {
    const value = await check()
    if (value) return value
    if (Date.now() - since > timeout) throw new Error(`Timed out waiting for ${check}`)
  }
}

let portsGiven = Math.floor(Math.random() * 1000)

/** Below the ephemeral range, and apart from other workers', so a restarted server finds its port still free. */
export async function freePort() {
  for (;;) {
    const port = 12_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 16) * 1000 + (portsGiven++ % 1000)
    const probe = createServer().listen(port, '127.0.0.1')
    const isFree = await once(probe, 'listening').then(
      () => true,
      () => false,
    )
    await new Promise((resolve) => probe.close(resolve))
    if (isFree) return port
  }
}

export function works(command, ...args) {
  try {
    execFileSync(command, args, { env: cleanEnv, stdio: 'ignore' })
    return true
  } catch {
    return false
  }
}

/** Skips a test, visibly, where something is missing. In CI that is a failure instead. */
export function needs(context, what, isThere = works('sh', '-c', 'command -v "$0"', what)) {
  if (isThere) return
  if (process.env.CI === 'true') throw new Error(`This test needs ${what}, and CI must have it.`)
  console.warn(`Skipped "${context.task.name}": it needs ${what}.`)
  context.skip(`needs ${what}`)
}
