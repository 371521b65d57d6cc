import { expect, test } from 'vitest'
import { decide } from '../../../dist/client/folder/decide.js'

const FILE = { kind: 'file', size: 1, executable: false }
const STORED = { state: 'ready', size: 1 }
const DAMAGED = { ...STORED, state: 'failed', damaged: true }

// What is here, what is stored, whether their contents are the same, and the actions up and down.
test.each([
  ['a file only here', FILE, undefined, undefined, 'copy', 'delete'],
  ['a file only there', undefined, STORED, undefined, 'delete', 'copy'],
  ['files of two sizes', FILE, { ...STORED, size: 2 }, undefined, 'copy', 'copy'],
  ['files of one size', FILE, STORED, undefined, 'compare', 'compare'],
  ['files that are the same', FILE, STORED, true, 'keep', 'keep'],
  ['files that differ', FILE, STORED, false, 'copy', 'copy'],
  ['an executable bit here', { ...FILE, executable: true }, STORED, true, 'set-mode', 'keep'],
  ['an executable bit there', FILE, { ...STORED, executable: true }, true, 'set-mode', 'set-mode'],
  ['a damaged version', FILE, DAMAGED, true, 'copy', 'damaged'],
  ['a damaged version and no file', undefined, DAMAGED, undefined, 'delete', 'damaged'],
  ['an unfinished version', FILE, { ...STORED, state: 'receiving' }, undefined, 'copy', 'copy'],
  ['a link here', { kind: 'link' }, undefined, undefined, 'leave-out', 'none'],
  ['a link there', FILE, { ...STORED, kind: 'link' }, undefined, 'copy', 'leave-out'],
  ['a device', { kind: 'other' }, undefined, undefined, 'leave-out', 'none'],
  ['an empty folder here', { kind: 'folder', isEmpty: true }, undefined, undefined, 'copy', 'delete'],
  ['a folder that was empty', { kind: 'folder' }, { ...STORED, kind: 'folder' }, undefined, 'delete', 'none'],
  ['something unreadable', { kind: 'unreadable' }, undefined, undefined, 'unreadable', 'unreadable'],
])('%s', (_what, local, entry, isSame, up, down) => {
  const pair = { path: 'x', local, remote: entry && { name: 'x', entry, others: [] } }
  const rules = { links: false, onNewMode: 'set-mode', mayBeSame: (here, there) => here.size === there?.size }
  expect(decide(pair, { ...rules, direction: 'up' }, isSame), 'up').toBe(up)
  expect(decide(pair, { ...rules, direction: 'down' }, isSame), 'down').toBe(down)
})
