/** The index is a cache of the records: whatever happens to it, lists and quotas say what the directory holds. */
import { readFileSync } from 'node:fs'
import { cp, readdir, rm, truncate } from 'node:fs/promises'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { DiskStore } from '../../dist/storage/disk/disk-store.js'
import { useLease } from '../../dist/storage/locks.js'
import { newUpload } from '../../dist/storage/upload.js'
import { flipByte, sha256, tempDir } from '../support/files'
import { until } from '../support/processes'

const STEP = 8
const content = Buffer.alloc(300, 'x')
const idOf = (number) => number.toString(16).padStart(32, '0')
const fileOf = (number, name = `f${number}`) => ({
  content,
  upload: newUpload(idOf(number), {
    size: content.length,
    offset: content.length,
    tailSum: crc32(content),
    sha256: sha256(content),
    createdAt: 1e12 + number,
    metadata: { filename: name },
  }),
})

const holding = async (store, id, work) => useLease(await store.acquire(id), work)

/** Takes new stores through seeded random steps. Removals, restarts and crashes are done here, and the rest by `take`. */
function checkRandomSteps(step, { length, ...seeded }, take) {
  const agrees = async (steps) => {
    const run = { dir: await tempDir(), model: [], clock: 0, store: undefined }
    run.store = await DiskStore.open(run.dir, 0, STEP)
    try {
      for (const { action, ...rest } of steps) {
        const chosen = run.model[rest.pick % run.model.length]
        if (action === 'remove' && chosen) {
          await holding(run.store, chosen.id, (lease) => lease.remove())
          run.model.splice(run.model.indexOf(chosen), 1)
        } else if (action === 'restart' || action === 'crash') {
          await run.store.close()
          if (action === 'crash') await rm(join(run.dir, '.longhaul/index/recent.json'), { force: true })
          run.store = await DiskStore.open(run.dir, 0, STEP)
        }
        await take(run, { action, chosen, ...rest })
      }
    } finally {
      await run.store.close()
    }
  }
  const steps = fc.array(step, { minLength: length, maxLength: length })
  return fc.assert(fc.asyncProperty(steps, agrees), { ...seeded, endOnFailure: true })
}

/** In small pages, so that their seams are tested. */
async function listed(store, query) {
  const found = []
  for (let page = [undefined]; page.length > 0; found.push(...page))
    page = await store.summaries({ ...query, after: found.at(-1), limit: 7 })
  return found
}

test('it agrees with a plain list through additions, changes, removals, restarts and crashes', async () => {
  const step = fc.record({
    action: fc.constantFrom('add', 'add', 'add', 'remove', 'remove', 'change', 'restart', 'crash'),
    pick: fc.nat(),
    names: fc.array(fc.constantFrom('a', 'a/b', 'a/é', 'a-b', 'b/c', '\u{1f600}', '\uffee'), {
      minLength: 1,
      maxLength: 9,
    }),
  })
  await checkRandomSteps(
    step,
    { length: 25, seed: 12, numRuns: 8 },
    async (run, { action, chosen, names }) => {
      const { store, model } = run
      if (action === 'add') {
        const files = names.map((name) => fileOf(++run.clock, name))
        await store.createMany(files, [])
        model.unshift(
          ...files.map(({ upload }) => ({ id: upload.id, name: upload.metadata.filename })).reverse(),
        )
      } else if (action === 'change' && chosen) {
        chosen.executable = chosen.executable ? undefined : true
        await holding(store, chosen.id, (lease) =>
          lease.update({ metadata: { filename: chosen.name, executable: chosen.executable ? '1' : '' } }),
        )
      }
      const seen = async (query) =>
        (await listed(store, query)).map(({ id, name, executable }) => ({ id, name, executable }))
      const byName = model.toSorted((a, b) => Buffer.compare(Buffer.from(a.name), Buffer.from(b.name)))
      await listed(store, { order: 'name' })
      const [alike] = await store.findAlike(null, [sha256(content)], 999)
      expect(alike.sort()).toEqual(model.map(({ id }) => id).sort())
      expect(await seen({ order: 'newest' })).toEqual(model)
      expect(await seen({ order: 'name' })).toEqual(byName)
      expect(await seen({ order: 'name', prefix: 'a/' })).toEqual(
        byName.filter(({ name }) => name.startsWith('a/')),
      )
    },
  )
})

async function directoryWithSnapshot(numbers) {
  const dir = await tempDir()
  const store = await DiskStore.open(dir, 0, STEP)
  await store.createMany(
    numbers.map((number) => fileOf(number)),
    [],
  )
  const folder = join(dir, '.longhaul/index')
  const name = await until(async () =>
    (await readdir(folder).catch(() => [])).find((each) => each.startsWith('snapshot-')),
  )
  await store.close()
  return { dir, snapshot: join(folder, name) }
}

async function idsAfterStart(dir) {
  const store = await DiskStore.open(dir, 0, STEP)
  return listed(store, { order: 'newest' })
    .then((found) => found.map(({ id }) => id).reverse())
    .finally(() => store.close())
}

const NUMBERS = Array.from({ length: 30 }, (_, index) => index + 1)

test('it sees what an older release, or a person, did to the directory meanwhile', async () => {
  const [{ dir }, other] = [
    await directoryWithSnapshot(NUMBERS),
    await directoryWithSnapshot(NUMBERS.map((number) => number + 30)),
  ]
  for (const name of await readdir(dir)) if (name.startsWith(idOf(1))) await rm(join(dir, name))
  for (const name of await readdir(other.dir))
    if (name.startsWith(idOf(31))) await cp(join(other.dir, name), join(dir, name))
  expect(await idsAfterStart(dir)).toEqual([...NUMBERS.slice(1), 31].map(idOf))
})

test.each([
  ['deleted', (path) => rm(path)],
  ['cut short', (path) => truncate(path, 200)],
  ['damaged', (path) => flipByte(path, 100)],
])('a snapshot that is %s is built again', async (_what, harm) => {
  const { dir, snapshot } = await directoryWithSnapshot(NUMBERS)
  await harm(snapshot)
  expect(await idsAfterStart(dir)).toEqual(NUMBERS.map(idOf))
})

test('history and its room agree with a plain list, in and out of snapshots, across restarts and crashes', async () => {
  const step = fc.record({
    action: fc.constantFrom('add', 'add', 'retire', 'retire', 'retire', 'remove', 'tear', 'restart', 'crash'),
    pick: fc.nat(),
  })
  await checkRandomSteps(
    step,
    { length: 40, seed: 22, numRuns: 12 },
    async (run, { action, chosen, pick }) => {
      const { store, model, dir } = run
      if (action === 'add') {
        const files = ['a', 'b', 'a', 'c', 'b'].map((name) => fileOf(1000 - ++run.clock, name))
        for (const [index, { upload }] of files.entries())
          Object.assign(upload, { sequence: run.clock - 4 + index, finishedAt: run.clock })
        await store.createMany(files, [])
        model.push(...files.map(({ upload }) => ({ ...upload, name: upload.metadata.filename })))
      } else if (action === 'retire' && chosen && !chosen.retired) {
        chosen.retired = { time: ++run.clock, sequence: run.clock, until: run.clock + 10 }
        await holding(store, chosen.id, (lease) => lease.update({ retired: chosen.retired }))
      } else if (action === 'tear' && chosen) {
        await truncate(join(dir, `${chosen.id}.json`), 10)
        chosen.isTorn = (await store.reread(chosen.id)).isRecordLost
      }
      const ids = (files) => files.map(({ id }) => id)
      const inOrder = model.toSorted((a, b) => a.name.localeCompare(b.name) || b.sequence - a.sequence)
      const retired = inOrder.filter((file) => file.retired)
      const time = pick % (run.clock + 1)
      const seen = async (when) => ids(await listed(store, { order: 'name', when }))
      expect(await seen(undefined)).toEqual(ids(inOrder.filter((file) => !file.retired)))
      expect(await seen('retired')).toEqual(ids(retired))
      expect(await seen({ time, sequence: 0 })).toEqual(
        ids(inOrder.filter((file) => file.finishedAt <= time && !(file.retired?.time <= time))),
      )
      retired.sort((a, b) => a.retired.sequence - b.retired.sequence)
      expect(ids(await store.oldestRetired(undefined, 3))).toEqual(ids(retired.slice(0, 3)))
      expect((await store.due({ now: run.clock, finishedBefore: 0, unfinishedBefore: 0 })).sort()).toEqual(
        ids(retired.filter((file) => file.retired.until < run.clock)).sort(),
      )
      expect((await store.usage({ isRetired: true })).content).toBe(retired.length * content.length)
      expect((await store.usage({})).content).toBe(model.length * content.length)
      expect(await store.countDamaged()).toEqual({
        files: model.filter((file) => file.isTorn && !file.retired).length,
        nameless: 0,
      })
    },
  )
})

test("an upload's name has its second copy by the time that the upload is acknowledged", async () => {
  const dir = await tempDir()
  const store = await DiskStore.open(dir)
  // Read without a pause, as a kill would leave it.
  const logged = () => readFileSync(join(dir, '.longhaul/names'), 'utf8')
  await store.createMany([fileOf(1, 'in a batch')], [])
  expect(logged()).toContain('in a batch')
  await store.create(fileOf(2, 'by itself').upload, [], content)
  expect(logged()).toContain('by itself')
  await store.close()
})
