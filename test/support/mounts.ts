import { onTestFinished } from 'vitest'
import { tempDir } from './files'
import { needs, run } from './processes'
import { ok } from './server'

const isRoot = process.platform === 'linux' && process.getuid() === 0

export const needsRoot = (context) => needs(context, 'root, to mount a file system', isRoot)

export async function mount(...args) {
  const point = await tempDir()
  ok(await run('mount', [...args, point]))
  onTestFinished(() => run('umount', ['--lazy', point], { onEnd: () => {} }))
  return point
}

export const smallDisk = (size) => mount('-t', 'tmpfs', '-o', `size=${size}`, 'tmpfs')

/** A folder for files with gigabytes of holes. Reading those fills a disk's page cache with zeros, and a tmpfs has none. */
export const dirForHoles = () => (isRoot ? smallDisk('8g') : tempDir())
