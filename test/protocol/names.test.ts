/** What a name means, and how guests' files are kept apart. */
import { expect, test } from 'vitest'
import { withGuestsApart } from '../../dist/protocol/guests.js'
import { meantAmong, namesIn } from '../../dist/protocol/names.js'

const file = (id, more) => ({
  id,
  name: 'a.txt',
  owner: 'me',
  state: 'ready',
  sha256: id,
  createdAt: 0,
  ...more,
})

test.each([
  ['the newest', {}, 'new'],
  ['a damaged version, and not an older one', { state: 'failed', damaged: true }, 'new'],
  ['a finished version before an unfinished one', { state: 'receiving' }, 'old'],
  ["one's own before a guest's", { invitation: 'link' }, 'old'],
  ["one's own before another user's", { owner: 'you' }, 'old'],
])('a name means %s', async (_rule, newer, meant) => {
  expect((await meantAmong([file('new', newer), file('old')], 'me')).id).toBe(meant)
})

test.each([
  ['a clash gets a suffix', [file('own'), file('guest', { invitation: 'link' })], ['a.txt', 'a~guest.txt']],
  [
    'the same content is left out',
    [file('own'), file('guest', { invitation: 'link', sha256: 'own' })],
    ['a.txt'],
  ],
  [
    'a folder moves beside a file',
    [file('own'), file('guest', { invitation: 'link', name: 'a.txt/b' })],
    ['a.txt', 'a.txt~sent/b'],
  ],
])("among guests' files, %s", async (_rule, listing, expected) => {
  const names = []
  for await (const page of withGuestsApart(namesIn([listing], 'me')))
    names.push(...page.map(({ name }) => name))
  expect(names).toEqual(expected)
})
