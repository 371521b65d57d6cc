/** A long, lossy path between two network namespaces of its own. It needs Linux, root, `ip` and `cc`. */
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { join } from 'node:path'
import type { Readable } from 'node:stream'
import { fileURLToPath } from 'node:url'
import { output, type Sandbox } from './sandbox.js'

const SOURCE = fileURLToPath(new URL('../../devtools/wire.c', import.meta.url))
export const FAR_ADDRESS = '10.213.0.2'
const NEAR_ADDRESS = '10.213.0.1'
/** Linux's own defaults, which a machine may have changed. */
const BUFFERS = ['net.ipv4.tcp_rmem=4096 131072 6291456', 'net.ipv4.tcp_wmem=4096 16384 4194304']

export interface Shape {
  /** In milliseconds. */
  roundTrip: number
  /** Of the packets each way, in percent. */
  loss: number
  mbit: number
  /** What the bottleneck's queue holds, in milliseconds. Default: one round trip. */
  queue?: number
}

export interface Path {
  /** Put before a command, these run it at the client's end, or at the server's. */
  near: string[]
  far: string[]
  reshape(shape: Shape): Promise<void>
  useCongestionControl(name: 'cubic' | 'bbr'): Promise<void>
}

/** With `farProcess`, the server's end is that process's namespace, which must be one of its own. */
export async function openPath(sandbox: Sandbox, shape: Shape, farProcess?: number): Promise<Path> {
  const program = join(await sandbox.folder(), 'wire')
  await output('cc', ['-O2', '-o', program, SOURCE])
  const stem = `longhaul-${randomBytes(4).toString('hex')}`
  const ends = [
    { name: `${stem}-near`, own: NEAR_ADDRESS, other: FAR_ADDRESS },
    { name: `${stem}-far`, own: FAR_ADDRESS, other: NEAR_ADDRESS, pid: farProcess },
  ] as const
  for (const end of ends) {
    const pid = 'pid' in end && end.pid
    await output('ip', ['netns', ...(pid ? ['attach', end.name, String(pid)] : ['add', end.name])])
    sandbox.onClose(() => output('ip', ['netns', 'delete', end.name]))
  }
  const { child } = sandbox.daemon('nice', ['-n', '-10', program, ...ends.map(({ name }) => name)], {
    stdio: 'pipe',
  })
  const path: Path = {
    near: ['ip', 'netns', 'exec', ends[0].name],
    far: ['ip', 'netns', 'exec', ends[1].name],
    async reshape({ roundTrip, loss, mbit, queue = Math.max(10, roundTrip) }) {
      child.stdin?.write(`${roundTrip} ${loss} ${mbit} ${queue}\n`)
      await once(child.stdout as Readable, 'data', { signal: AbortSignal.timeout(10_000) })
    },
    async useCongestionControl(control) {
      for (const { name, other } of ends)
        await output('ip', ['-n', name, 'route', 'replace', other, 'dev', 'wire0', 'congctl', control])
    },
  }
  await path.reshape(shape)
  for (const { name, own } of ends) {
    await output('ip', ['-n', name, 'link', 'set', 'lo', 'up'])
    await output('ip', ['-n', name, 'address', 'add', own, 'dev', 'wire0'])
    await output('ip', ['-n', name, 'link', 'set', 'wire0', 'txqueuelen', '10000', 'up'])
    // No run may start from what an earlier one has taught the kernel.
    await output('ip', ['netns', 'exec', name, 'sysctl', '-w', ...BUFFERS, 'net.ipv4.tcp_no_metrics_save=1'])
  }
  await path.useCongestionControl('cubic')
  return path
}
