import { open, writeFile } from 'node:fs/promises'
import { join, posix, win32 } from 'node:path'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { BlockSummer } from '../dist/integrity/block-summer.js'
import { safeSegments, sideStem } from '../dist/platform/local-names.js'
import { decodeMetadata, encodeMetadata } from '../dist/protocol/metadata.js'
import { firstGapIn, gapsIn, lengthOf, sliceOf, withSpan } from '../dist/protocol/spans.js'
import { printable } from '../dist/protocol/text.js'
import { spansOf } from '../dist/server/download/ranges.js'
import { DiskStore } from '../dist/storage/disk/disk-store.js'
import { newUpload } from '../dist/storage/upload.js'
import { MiB, noise, sha256, tempDir } from './support/files'

fc.configureGlobal({ seed: 20_240, numRuns: 300 })
const bytesIn = (spans) =>
  spans.flatMap(({ start, end }) => Array.from({ length: end - start }, (_, index) => start + index))
const ascending = (numbers) => [...numbers].sort((a, b) => a - b)

test('ranges: the spans hold exactly the bytes asked for, each once', () => {
  const position = fc.nat(70)
  const spec = fc.oneof(
    fc.tuple(position, position).map(ascending),
    fc.tuple(position, fc.constant('')),
    fc.tuple(fc.constant(''), position),
  )
  const property = (size, specs) => {
    const isWanted = (byte) =>
      specs.some(([first, last]) =>
        first === '' ? byte >= size - last : byte >= first && (last === '' || byte <= last),
      )
    const wanted = bytesIn([{ start: 0, end: size }]).filter(isWanted)
    const parse = () => spansOf(`bytes=${specs.map((pair) => pair.join('-')).join(', ')}`, size)
    if (wanted.length === 0) expect(parse).toThrow('outside')
    else expect(ascending(bytesIn(parse()))).toEqual(wanted)
  }
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 60 }), fc.array(spec, { minLength: 1, maxLength: 6 }), property),
  )
})

test('metadata: any text survives the header, with or without padding and stray spaces', () => {
  const key = fc.stringMatching(/^[!-+\--~]{1,8}$/)
  const property = (metadata) => {
    const header = encodeMetadata(metadata)
    const sloppy = header
      .split(',')
      .map((pair) => (pair.includes(' ') ? pair.replace(/=+$/, '') : pair))
      .join(',  ')
    for (const text of [header, sloppy])
      expect(Object.entries(decodeMetadata(text))).toEqual(Object.entries(metadata))
  }
  fc.assert(fc.property(fc.dictionary(key, fc.string({ unit: 'binary' })), property))
})

test('metadata: any header is either read or refused as invalid', () => {
  const property = (header) => {
    try {
      expect(Object.values(decodeMetadata(header)).every((value) => typeof value === 'string')).toBe(true)
    } catch (error) {
      expect(error.code).toBe('invalid_metadata')
    }
  }
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom('name', 'a', 'YQ', '=', ' ', ',', '/w', 'é') }), property),
  )
})

test('names: none leaves its folder, outgrows the file system or reaches a terminal raw', () => {
  const unit = fc.constantFrom(
    '..',
    '.',
    '/',
    '\\',
    'C:',
    'con',
    'NUL',
    ' ',
    '\0',
    '\u001b',
    '\u009b',
    '\u202e',
    'a',
    '写'.repeat(50),
    '🎬',
  )
  const property = (name) => {
    for (const [platform, paths, root] of [
      ['linux', posix, '/target/'],
      ['win32', win32, 'D:\\target\\'],
    ]) {
      const segments = safeSegments(name, platform)
      expect(paths.resolve(root, ...segments)).toBe(root + segments.join(paths.sep))
      for (const segment of segments) {
        expect(Buffer.byteLength(segment)).toBeLessThanOrEqual(255)
        expect(Buffer.byteLength(`${sideStem(segment)}.part.checkpoint`)).toBeLessThanOrEqual(255)
        if (platform === 'win32') expect(segment).not.toMatch(/^(con|nul)(\.|$)|:/i)
      }
    }
    expect(printable(name)).not.toMatch(/[\p{Cc}\u202e]/u)
  }
  fc.assert(fc.property(fc.string({ unit }), property))
})

test('spans: what is written and what is missing, cut anywhere, make up the file without overlap', () => {
  const property = (blocks, cut) => {
    const size = 20 * MiB + 5
    const written = blocks.map((block) => ({ start: block * MiB, end: Math.min(size, (block + 1) * MiB) }))
    const done = written.reduce(withSpan, [])
    const gaps = gapsIn(done, size)
    const work = [...sliceOf(gaps, 0, cut), ...sliceOf(gaps, cut, size)]
    expect(lengthOf(sliceOf(gaps, 0, cut))).toBe(Math.min(cut, lengthOf(gaps)))
    expect(lengthOf(done) + lengthOf(work)).toBe(size)
    expect(work.reduce(withSpan, done)).toEqual([{ start: 0, end: size }])
    expect(firstGapIn(written, size)).toEqual(gaps[0])
  }
  fc.assert(fc.property(fc.array(fc.nat(20)), fc.nat(21 * MiB), property))
})

test('checkpoints: whatever tears the last one, the offset is a true one, and the upload ends identical', async () => {
  const content = noise(3 * MiB + 1)
  const append = async (store, end) => {
    const lease = await store.acquire('u')
    const { offset, tailSum } = lease.upload
    const summer = new BlockSummer(offset, tailSum)
    summer.add(content.subarray(offset, end))
    const writer = await lease.openWriter()
    await writer.write([content.subarray(offset, end)])
    await writer.commit(summer)
    await writer.close()
    await lease.release()
  }
  const property = async (ends, tear, junk) => {
    const dir = await tempDir()
    let store = await DiskStore.open(dir)
    await store.create(newUpload('u', { size: content.length }), [])
    for (const end of ends) await append(store, end)
    await store.close()
    const checkpoint = await open(join(dir, 'u.checkpoint'), 'r+')
    await checkpoint.write(tear.bytes, 0, tear.bytes.length, tear.slot * 4096 + tear.at)
    await checkpoint.close()
    await writeFile(join(dir, 'u'), Buffer.alloc(junk), { flag: 'a' })

    store = await DiskStore.open(dir)
    const { offset, tailSum } = await store.get('u')
    expect(offset).toBeGreaterThanOrEqual(ends.at(-2) ?? 0)
    expect(offset).toBeLessThanOrEqual(ends.at(-1))
    expect(tailSum).toBe(crc32(content.subarray(offset - (offset % MiB), offset)))
    await append(store, content.length)
    const lease = await store.acquire('u')
    expect(await lease.digest()).toBe(sha256(content))
    expect((await store.readSums(lease.upload, 2, 3)).readUInt32BE()).toBe(
      crc32(content.subarray(2 * MiB, 3 * MiB)),
    )
    await lease.release()
    await store.close()
  }
  const ends = fc.array(fc.integer({ min: 1, max: 3 * MiB }), { minLength: 1, maxLength: 4 }).map(ascending)
  const tear = fc.record({
    slot: fc.nat(1),
    at: fc.nat(39),
    bytes: fc.uint8Array({ minLength: 1, maxLength: 40 }),
  })
  await fc.assert(fc.asyncProperty(ends, tear, fc.nat(2 * MiB), property), { numRuns: 25 })
})
