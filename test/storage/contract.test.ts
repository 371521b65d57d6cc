import { randomBytes } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { describe, expect, onTestFinished, test } from 'vitest'
import { BlockSummer } from '../../dist/integrity/block-summer.js'
import { unpackSums } from '../../dist/protocol/sums.js'
import { openStore } from '../../dist/server/open-store.js'
import { settle } from '../../dist/server/options.js'
import { newUpload } from '../../dist/storage/upload.js'
import { MiB, noise, sha256, tempDir } from '../support/files'
import { testOnce } from '../support/once'
import { until } from '../support/processes'
import { isOnS3, sharedStorage } from '../support/shared-storage'

async function open() {
  const shared = isOnS3 && (await sharedStorage())
  const settings = settle(
    shared
      ? { s3Bucket: shared.bucket, s3Endpoint: shared.endpoint, databaseUrl: shared.databaseUrl }
      : { dir: await tempDir() },
  )
  const opened = {
    store: await openStore(settings),
    async reopen() {
      await opened.store.close()
      opened.store = await openStore(settings)
      return opened.store
    },
  }
  onTestFinished(() => opened.store.close())
  return opened
}

const draft = (fields = {}) => newUpload(randomBytes(16).toString('hex'), fields)

async function create(store, fields = {}, quotas = []) {
  const upload = draft(fields)
  expect(await store.create(upload, quotas)).toBe(true)
  return upload.id
}

async function holding(store, id, work) {
  const lease = await store.acquire(id)
  return work(lease).finally(() => lease.release())
}

/** Writes all of `bytes`, and commits the first `kept` of them. */
const append = (store, id, bytes, kept = bytes.length) =>
  holding(store, id, async (lease) => {
    const summer = new BlockSummer(lease.upload.offset, lease.upload.tailSum)
    summer.add(bytes.subarray(0, kept))
    const writer = await lease.openWriter()
    for (let start = 0; start < bytes.length; start += 700_000)
      await writer.write([bytes.subarray(start, start + 700_000)])
    await writer.commit(summer)
    await writer.close()
  })

async function read(store, id, start = 0, end = undefined) {
  const upload = await store.get(id)
  const buffer = Buffer.alloc((end ?? upload.offset) - start)
  const reader = await store.openReader(upload)
  await reader.read(buffer, start, start + buffer.length).finally(() => reader.close())
  return sha256(buffer)
}

const finish = (store, id) =>
  holding(store, id, async (lease) => {
    await lease.update({ sha256: await lease.digest() })
    return lease.upload.sha256
  })

const sumsOf = (content) =>
  Array.from({ length: Math.floor(content.length / MiB) }, (_, block) =>
    crc32(content.subarray(block * MiB, (block + 1) * MiB)),
  )

describe('bytes', () => {
  const content = noise(19 * MiB + 5)

  test('appends of any size come back whole and in ranges, with their checksums, after reopening', async () => {
    const opened = await open()
    const id = await create(opened.store, { size: content.length })
    const cuts = [0, 1, 70_000, MiB, 17 * MiB + 3, content.length]
    for (const [index, end] of cuts.slice(1).entries())
      await append(opened.store, id, content.subarray(cuts[index], end))
    const store = await opened.reopen()
    expect(await read(store, id)).toBe(sha256(content))
    expect(await read(store, id, 69_999, 8 * MiB + 1)).toBe(sha256(content.subarray(69_999, 8 * MiB + 1)))
    expect(unpackSums(await store.readSums(await store.get(id), 3, 19))).toEqual(sumsOf(content).slice(3))
    expect(await finish(store, id)).toBe(sha256(content))
  })

  test.each([MiB, 8 * MiB - 1, 9 * MiB + 7])(
    'what lies past a commit at %i is dropped, from the digest too',
    async (kept) => {
      const { store } = await open()
      const id = await create(store, { size: content.length })
      await append(store, id, Buffer.concat([content.subarray(0, kept), noise(9 * MiB, 2)]), kept)
      expect((await store.get(id)).offset).toBe(kept)
      await append(store, id, content.subarray(kept))
      expect(await read(store, id)).toEqual(sha256(content))
      expect(await finish(store, id)).toEqual(sha256(content))
    },
  )

  test('a join can be read at once, consumes its parts, and gets checksums with its digest', async () => {
    const { store } = await open()
    const pieces = [noise(MiB + 1, 1), Buffer.alloc(0), noise(9 * MiB, 2)]
    const ids = await Promise.all(
      pieces.map(({ length }) => create(store, { size: length, concat: 'partial' })),
    )
    for (const index of [0, 2]) await append(store, ids[index], pieces[index])
    const order = [2, 1, 0, 2]
    const whole = Buffer.concat(order.map((index) => pieces[index]))
    const parts = order.map((index) => ({ id: ids[index], size: pieces[index].length }))
    const joined = draft({ size: whole.length, offset: whole.length, parts, unsummed: true })
    const leases = await Promise.all(ids.map((id) => store.acquire(id)))
    await store.join(joined, leases, [])
    for (const lease of leases) await lease.release()
    expect(await read(store, joined.id)).toEqual(sha256(whole))
    expect(await finish(store, joined.id)).toEqual(sha256(whole))
    expect(unpackSums(await store.readSums(await store.get(joined.id), 0, 19))).toEqual(sumsOf(whole))
    expect(await Promise.all(ids.map((id) => store.get(id)))).toEqual([undefined, undefined, undefined])
  })

  test('a reader opened before a file has its final place still reads it', async () => {
    const { store } = await open()
    const id = await create(store, { size: content.length })
    await append(store, id, content)
    const reader = await store.openReader(await store.get(id))
    await finish(store, id)
    await until(async () => store.locate(await store.get(id)))
    const buffer = Buffer.alloc(content.length)
    await reader.read(buffer, 0, buffer.length).finally(() => reader.close())
    expect(sha256(buffer)).toBe(sha256(content))
  })

  test('an id is taken once, and is free again after removal', async () => {
    const { store } = await open()
    const whole = (text) => [{ ...upload, size: 3, offset: 3, sha256: sha256(text) }, [], Buffer.from(text)]
    const upload = draft()
    expect(await store.create(...whole('one'))).toBe(true)
    expect(await store.create(...whole('two'))).toBe(false)
    expect(await read(store, upload.id)).toBe(sha256('one'))
    await holding(store, upload.id, (lease) => lease.remove())
    await expect(store.acquire(upload.id)).rejects.toMatchObject({ code: 'not_found' })
    await store.create(...whole('new'))
    expect(await read(store, upload.id)).toBe(sha256('new'))
    expect(await Promise.all(['../x', 'a\0b', ''].map((id) => store.get(id)))).toEqual([
      undefined,
      undefined,
      undefined,
    ])
  })
})

test('a lease has one holder, who is asked to stop by the next and left alone by the idle', async () => {
  const { store } = await open()
  const id = await create(store)
  const first = await store.acquire(id)
  expect(await store.acquireIfIdle(id)).toEqual(undefined)
  expect(first.signal.aborted).toBe(false)
  const second = store.acquire(id)
  await until(() => first.signal.aborted)
  await first.update({ size: 7 })
  await first.release()
  expect((await second).upload.size).toBe(7)
  await (await second).release()
})

describe('quotas', () => {
  test('of many at once, only as many as fit are let in', async () => {
    const { store } = await open()
    const quotas = [{ bytes: 35, owner: 'a' }]
    await create(store, { size: 100, owner: 'b' })
    const outcomes = await Promise.allSettled(
      Array.from({ length: 8 }, () => create(store, { size: 10, owner: 'a' }, quotas)),
    )
    expect(outcomes.map(({ reason }) => reason?.code ?? 'in').sort()).toEqual([
      ...Array(3).fill('in'),
      ...Array(5).fill('quota_exceeded'),
    ])
  })

  test('a reservation counts until its lease ends', async () => {
    const { store } = await open()
    const quotas = [{ bytes: 100 }]
    await holding(store, await create(store), async (lease) => {
      await expect(lease.reserve(101, quotas)).rejects.toMatchObject({ status: 507 })
      await lease.reserve(90, quotas)
      await expect(create(store, { size: 11 }, quotas)).rejects.toMatchObject({ status: 507 })
    })
    await create(store, { size: 100 }, quotas)
  })
})

test('lists are filtered, ordered and paged, for any name', async () => {
  const { store } = await open()
  const long = noise(1500).toString('hex')
  const names = ['a/%', 'a/Été', 'a/Été', 'a0', 'b\0', `x${long}1`, `x${long}2`]
  const ids = []
  for (const [index, filename] of names.entries()) {
    ids.push(
      await create(store, { metadata: { filename }, createdAt: index + 1, owner: index % 2 ? 'odd' : null }),
    )
  }
  const list = async (query) =>
    (await store.list({ order: 'name', limit: 99, ...query })).map(({ id }) => ids.indexOf(id))
  const after = (index) => ({ name: names[index], createdAt: index + 1, id: ids[index] })
  expect(await list({})).toEqual([0, 2, 1, 3, 4, 5, 6])
  expect(await list({ after: after(2), limit: 2 })).toEqual([1, 3])
  expect(await list({ after: after(5) })).toEqual([6])
  expect(await list({ order: 'newest', after: after(3) })).toEqual([2, 1, 0])
  expect(await list({ prefix: 'a/' })).toEqual([0, 2, 1])
  expect(await list({ prefix: `x${long}2` })).toEqual([6])
  expect(await list({ name: 'b\0' })).toEqual([4])
  expect(await list({ search: 'éT' })).toEqual([2, 1])
  expect(await list({ search: '%' })).toEqual([0])
  expect(await list({ owner: 'odd' })).toEqual([1, 3, 5])
  expect(await list({ owner: null })).toEqual([0, 2, 4, 6])
})

test('due are the idle, the expired and the unsettled', async () => {
  const { store } = await open()
  await create(store, { size: 1, activeAt: 30 })
  const due = [
    await create(store, { size: 1, activeAt: 10 }),
    await create(store, { size: 0 }),
    await create(store, { oneShot: true }),
  ]
  const finished = draft({ size: 0, sha256: sha256(''), activeAt: 10 })
  await store.create(finished, [], Buffer.alloc(0))
  expect((await store.due({ unfinishedBefore: 20, finishedBefore: 0 })).sort()).toEqual(due.sort())
  expect(await store.due({ unfinishedBefore: 0, finishedBefore: 20 })).toContain(finished.id)
})

test('watchers hear of each durable change', async () => {
  const { store } = await open()
  const heard = []
  store.watch(({ upload, removed }) => heard.push(removed ? 'removed' : upload.offset))
  const id = await create(store, { size: 9 })
  await append(store, id, noise(4))
  await holding(store, id, (lease) => lease.remove())
  expect(heard).toEqual([0, 4, 'removed'])
})

test('the registry keeps documents under any key, and the first of two to arrive', async () => {
  const opened = await open()
  await opened.store.registry.put('things', '../é', { text: 'a\0b' })
  const standing = await Promise.all(
    [1, 2].map((value) => opened.store.registry.putIfAbsent('things', 'one', value)),
  )
  expect(standing[0]).toBe(standing[1])
  const { registry } = await opened.reopen()
  expect(await registry.get('things', '../é')).toEqual({ text: 'a\0b' })
  expect([...(await registry.getMany('things')).keys()].sort()).toEqual(['../é', 'one'])
  expect([...(await registry.getMany('things', ['../é', 'none']))]).toEqual([['../é', { text: 'a\0b' }]])
  await registry.delete('things', 'one')
  expect(await registry.keys('things')).toEqual(['../é'])
  expect(await registry.keys('others')).toEqual([])
})

test('the registry reads hundreds of documents at once, and leaves out those that are missing', async () => {
  const { registry } = (await open()).store
  await Promise.all([3, 450].map((number) => registry.put('many', `key ${number}`, number)))
  const keys = Array.from({ length: 500 }, (_, number) => `key ${number}`)
  expect(Object.fromEntries(await registry.getMany('many', keys))).toEqual({ 'key 3': 3, 'key 450': 450 })
})

test('updates of one document lose none of each other, and keys are found by their start', async () => {
  const { registry } = (await open()).store
  await Promise.all(
    Array.from({ length: 20 }, () => registry.update('counts', 'a%_b', (count = 0) => count + 1)),
  )
  expect(await registry.update('counts', 'a%_b', () => undefined)).toBe(20)
  expect(await registry.update('counts', 'absent', () => undefined)).toBeUndefined()
  await registry.put('counts', 'axyb', 1)
  expect(await registry.keys('counts', 'a%_')).toEqual(['a%_b'])
})

const GONE = { code: 'not_found' }

function whileRemoved(store, id, read) {
  const readOn = () => read().then(readOn)
  const refusal = expect(readOn()).rejects.toMatchObject(GONE)
  return Promise.all([refusal, holding(store, id, (lease) => lease.remove())])
}

test('a reader who is overtaken by a removal hears that the upload is gone, and not that it is damaged', async () => {
  const { store } = await open()
  const id = await create(store, { size: 3 * MiB, createdAt: 1 })
  await append(store, id, noise(2 * MiB))
  const seen = await store.get(id)
  await whileRemoved(store, id, () => store.readSums(seen, 0, 2))
  if (!isOnS3) await expect(store.openReader(seen)).rejects.toMatchObject(GONE)
  await store.create(newUpload(id, { size: 3 * MiB }), [])
  await expect(store.readSums(seen, 0, 2)).rejects.toMatchObject(GONE)
})

testOnce('so does the reader of a join', async () => {
  const { store } = await open()
  const id = await create(store, { size: 9, concat: 'partial' })
  await append(store, id, noise(9))
  const joined = draft({ size: 9, offset: 9, parts: [{ id, size: 9 }], unsummed: true })
  await holding(store, id, (part) => store.join(joined, [part], []))
  const reader = await store.openReader(await store.get(joined.id))
  onTestFinished(() => reader.close())
  await whileRemoved(store, joined.id, () => reader.read(Buffer.alloc(9), 0, 9))
})

describe('many at once', () => {
  const whole = (filename, content, fields = {}) => ({
    content,
    upload: draft({
      size: content.length,
      offset: content.length,
      tailSum: crc32(content),
      sha256: sha256(content),
      metadata: { filename },
      ...fields,
    }),
  })

  test('they come back singly and together, and one can go without the others', async () => {
    const opened = await open()
    const files = [
      whole('a', noise(5)),
      whole('b', noise(MiB - 1)),
      whole('c', Buffer.alloc(0)),
      whole('d/', Buffer.alloc(0), { kind: 'folder' }),
    ]
    const ids = files.map(({ upload }) => upload.id)
    expect(await opened.store.createMany(files.slice(0, 1), [])).toEqual([true])
    expect(await opened.store.createMany(files, [])).toEqual([false, true, true, true])
    await holding(opened.store, ids[2], (lease) => lease.remove())
    const store = await opened.reopen()
    expect((await store.existing(ids)).sort()).toEqual([ids[0], ids[1], ids[3]].sort())
    expect((await store.readMany(ids.slice(0, 3))).map((file) => file && sha256(file.content))).toEqual([
      sha256(noise(5)),
      sha256(noise(MiB - 1)),
      undefined,
    ])
    expect(await read(store, ids[1], 7, 99)).toBe(sha256(noise(99).subarray(7)))
    const query = { order: 'name', limit: 9 }
    expect((await store.summaries(query)).map(({ name }) => name)).toEqual(['a', 'b', 'd/'])
    expect((await store.list(query)).length).toBe(2)
    await until(async () => store.locate(await store.get(ids[1])))
  })
})

test("finds an owner's finished files by their SHA-256 and their size, and nobody else's", async () => {
  const opened = await open()
  const content = noise(MiB + 1)
  const ids = {}
  for (const owner of ['alice', 'bob', null]) {
    ids[owner] = await create(opened.store, { size: content.length, owner, metadata: { filename: 'a\0b' } })
    await append(opened.store, ids[owner], content)
    if (owner !== 'bob') await finish(opened.store, ids[owner])
  }
  const store = await opened.reopen()
  await store.summaries({ order: 'name', limit: 1 })
  const find = (owner) => store.findAlike(owner, [sha256(content), sha256('other'), content.length, MiB], 9)
  for (const owner of ['alice', null]) expect(await find(owner)).toEqual([[ids[owner]], [], [ids[owner]], []])
  await holding(store, ids.alice, (lease) => lease.remove())
  for (const owner of ['alice', 'bob']) expect(await find(owner)).toEqual([[], [], [], []])
})
