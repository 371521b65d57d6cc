/** A mirror that needs room deletes early, but only for the right source. */
import { rename, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { KiB, MiB, tempDir } from '../../support/files'
import { testOnce } from '../../support/once'
import { fails, ok, startServer } from '../../support/server'
import { describeTree, makeTree, namesOn } from '../../support/trees'

describe('a mirror at 60% of its quota', () => {
  const sized = (folder, count, size) =>
    Object.fromEntries(Array.from({ length: count }, (_, index) => [`${folder}/${index}`, size]))
  async function backedUp(entries) {
    const server = await startServer(['--quota', '10M'])
    const dir = await makeTree(entries)
    const mirror = (...more) => server.cli(['upload', dir, '--delete', ...more])
    const expectMirrored = async () => {
      const output = await tempDir()
      await server.client().downloadFolder('tree/', { output })
      expect(await describeTree(output)).toEqual(await describeTree(dir))
    }
    ok(await mirror())
    return { server, dir, mirror, expectMirrored }
  }

  test('gets there when a subfolder is renamed', async () => {
    const { dir, mirror, expectMirrored } = await backedUp({
      ...sized('old/small', 30, 100 * KiB),
      ...sized('old/large', 2, 1.5 * MiB),
    })
    await rename(join(dir, 'old'), join(dir, 'new'))
    expect((await mirror('--max-delete', '5')).code).toBe(1)
    expect(ok(await mirror()).stderr).toContain('giving way')
    await expectMirrored()
  })

  test('and when every file changes', async () => {
    const { dir, mirror, expectMirrored } = await backedUp(sized('f', 4, 1.5 * MiB))
    await makeTree(sized('f', 4, 1.5 * MiB + 1), dir)
    ok(await mirror())
    await expectMirrored()
  })

  testOnce(
    'refuses a stranger night after night, though a file is in common and some of it has arrived',
    async () => {
      const { server, dir, mirror, expectMirrored } = await backedUp({
        ...sized('real', 4, MiB),
        '.DS_Store': 'a',
      })
      await rm(join(dir, 'real'), { recursive: true })
      await makeTree({ ...sized('wrong', 9, MiB), '.DS_Store': 'b' }, dir)
      for (const _night of [1, 2, 3]) {
        fails(await mirror(), 1, 'Check the source')
        expect((await namesOn(server)).filter((name) => name.includes('real'))).toHaveLength(4)
      }
      ok(await mirror('--keep', '0'))
      await expectMirrored()
    },
  )

  testOnce.each(['has failed', 'was followed by one of the right source'])(
    'refuses a stranger whose plain upload %s',
    async (what) => {
      const { server, dir } = await backedUp(sized('real', 3, 2 * MiB))
      const wrong = await makeTree(sized('a', 4, MiB - 1))
      if (what !== 'has failed') ok(await server.cli(['upload', wrong]))
      await makeTree(sized('wrong', 2, 2 * MiB), wrong)
      if (what === 'has failed') expect((await server.cli(['upload', wrong])).code).toBe(1)
      else ok(await server.cli(['upload', dir]))
      fails(await server.cli(['upload', wrong, '--delete']), 1, 'Check the source')
      expect((await namesOn(server)).filter((name) => name.includes('real'))).toHaveLength(3)
    },
  )

  test.each([
    ['its own upload', (wrong) => [[wrong, '--exclude', 'real']]],
    ['its own mirror', (wrong) => [[wrong, '--exclude', 'real', '--delete']]],
    ["the right source's", (wrong, right) => [[wrong], [right, '--exclude', 'a']]],
  ])('refuses a stranger, though a pattern in %s has hidden the difference', async (_, uploads) => {
    const { server, dir } = await backedUp(sized('real', 3, 2 * MiB))
    const wrong = await makeTree(sized('a', 3, MiB))
    for (const upload of uploads(wrong, dir)) ok(await server.cli(['upload', ...upload]))
    await makeTree(sized('wrong', 2, 2 * MiB), wrong)
    expect((await server.cli(['upload', wrong, '--delete'])).stderr).toContain('Check the source')
    expect((await namesOn(server)).filter((name) => name.includes('real'))).toHaveLength(3)
  })

  test.each([
    ['a file in common that waits for room twice', { 'z.db': 3 * MiB, wrong: 3 * MiB, tiny: 'b' }],
    ['a link that is left out', { 'real/0': { link: 'nowhere' }, wrong: 4 * MiB, tiny: 'b' }],
  ])('refuses a stranger with %s', async (_, stranger) => {
    const { server } = await backedUp({ ...sized('real', 3, 2 * MiB), 'z.db': 1200 * KiB, tiny: 'a' })
    const { stderr } = await server.cli(['upload', await makeTree(stranger), '--delete'])
    expect(stderr).toContain('Check the source')
    expect((await namesOn(server)).filter((name) => /real\/\d/.test(name))).toHaveLength(3)
  })

  testOnce('refuses a stranger that has renamed what it left last night', async () => {
    const { server } = await backedUp(sized('real', 3, 2 * MiB))
    const wrong = await makeTree(sized('monday', 7, 900 * KiB))
    const mirror = async () => (await server.cli(['upload', wrong, '--delete'])).stderr
    expect(await mirror()).toContain('Check the source')
    await rename(join(wrong, 'monday'), join(wrong, 'tuesday'))
    expect(await mirror()).toContain('Check the source')
    expect((await namesOn(server)).filter((name) => name.includes('real'))).toHaveLength(3)
  })

  testOnce('refuses a stranger that has deleted a part, while a pattern hid the rest', async () => {
    const { server } = await backedUp({ ...sized('real', 2, 2 * MiB), misc: 1500 * KiB })
    const wrong = await makeTree({ first: 2 * MiB })
    ok(await server.cli(['upload', wrong, '--delete', '--exclude', 'real']))
    await makeTree({ second: 5 * MiB }, wrong)
    expect((await server.cli(['upload', wrong, '--delete'])).stderr).toContain('Check the source')
    expect(await namesOn(server)).toEqual(['tree/first', 'tree/real/0', 'tree/real/1'])
  })

  testOnce('knows a source whose largest file has become a link', async () => {
    const { dir, mirror } = await backedUp({ iso: 4 * MiB, small: 10 })
    await rm(join(dir, 'iso'))
    await makeTree({ iso: { link: 'elsewhere' }, ...sized('new', 4, 1100 * KiB) }, dir)
    ok(await mirror())
    await rm(join(dir, 'new/0'))
    await makeTree({ more: 2 * MiB }, dir)
    ok(await mirror())
  })

  testOnce('knows a source that has replaced all but a small excluded file', async () => {
    const { dir, mirror } = await backedUp({ first: MiB, hidden: 10 })
    await rm(join(dir, 'first'))
    await makeTree(sized('new', 6, MiB), dir)
    ok(await mirror('--exclude', 'hidden'))
    for (const name of ['0', '1']) await rm(join(dir, 'new', name))
    await makeTree({ more: 5 * MiB }, dir)
    ok(await mirror('--exclude', 'hidden'))
  })

  testOnce('knows a source that has grown by plain uploads, and lost a little', async () => {
    const { server, dir, mirror, expectMirrored } = await backedUp({ first: 100, gone: 10, 'new/': null })
    await rm(join(dir, 'gone'))
    ok(await server.cli(['upload', await makeTree(sized('new', 6, MiB), dir)]))
    for (const name of ['0', '1']) await rm(join(dir, 'new', name))
    await makeTree({ more: 5 * MiB }, dir)
    ok(await mirror())
    await expectMirrored()
  })

  testOnce('refuses a stranger whose upload has failed before its walk met a stored name', async () => {
    const { server } = await backedUp(sized('real', 3, 2 * MiB))
    const wrong = await makeTree({ ...sized('a', 8, 1_000_000), ...sized('b', 8000, 0) })
    expect((await server.cli(['upload', wrong])).code).toBe(1)
    expect((await server.cli(['upload', wrong, '--delete'])).stderr).toContain('Check the source')
    expect((await namesOn(server)).filter((name) => name.includes('real'))).toHaveLength(3)
  })

  test('knows its own source, though the first copy met the quota', async () => {
    const server = await startServer(['--quota', '10M'])
    const dir = await makeTree({ ...sized('f', 9, MiB - 1), huge: 30 * MiB })
    expect((await server.cli(['upload', dir, '--delete'])).code).toBe(1)
    for (const name of ['huge', 'f/0']) await rm(join(dir, name))
    ok(await server.cli(['upload', await makeTree({ more: 1.5 * MiB }, dir), '--delete']))
  })

  test('promises no way back to what has given way', async () => {
    const { dir, mirror } = await backedUp(sized('f', 6, MiB))
    for (const name of ['0', '1', '2']) await rm(join(dir, 'f', name))
    await makeTree(sized('g', 6, MiB), dir)
    const { stderr } = ok(await mirror())
    expect(stderr).toContain('gone for good')
    expect(stderr).not.toContain('brings it back')
  })

  test('deletes nothing for a result that does not fit, or for a stranger unless with --keep 0', async () => {
    const { server, dir, mirror, expectMirrored } = await backedUp({ 'old/a': 6 * MiB })
    await rm(join(dir, 'old'), { recursive: true })
    await makeTree({ b: 11 * MiB }, dir)
    expect((await mirror('--keep', '0')).code).toBe(1)
    await makeTree({ b: 6 * MiB }, dir)
    fails(await mirror(), 1, '--keep 0')
    expect(await namesOn(server)).toEqual(['tree/old/a'])
    ok(await mirror('--keep', '0'))
    await expectMirrored()
  })
})
