import { onTestFinished } from 'vitest'
import { tempDir } from './files'
import { needs, run } from './processes'
import { ok } from './server'

export const needsRoot = (context) =>
  needs(context, 'root, to mount a file system', process.platform === 'linux' && process.getuid() === 0)

export async function mount(...args) {
  const point = await tempDir()
  ok(await run('mount', [...args, point]))
  onTestFinished(() => run('umount', ['--lazy', point], { onEnd: () => {} }))
  return point
}

export const smallDisk = (size) => mount('-t', 'tmpfs', '-o', `size=${size}`, 'tmpfs')
