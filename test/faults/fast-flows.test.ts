/** A fast flow is hashed from memory before its bytes are final. These are the ways in which they turn out not to be. */
import { open, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import fc from 'fast-check'
import { expect, onTestFinished, test, vi } from 'vitest'
import { Appender } from '../../dist/integrity/appender.js'
import { Follower } from '../../dist/integrity/follower.js'
import { openDirect } from '../../dist/platform/tuning/direct-io.js'
import { MiB, noise, sha256, tempDir } from '../support/files'
import { needs } from '../support/processes'

const content = noise(56 * MiB + 11)
const contentSha256 = sha256(content)
const rubbish = noise(24 * MiB, 2)

async function directPath(context) {
  const path = join(await tempDir(), 'file')
  await (await open(path, 'w')).close()
  const direct = await openDirect(path)
  needs(context, 'a temporary folder on ext4 or XFS', direct !== undefined)
  await direct.close()
  return path
}

test('whatever is written and then dropped, the file and its hash are of the bytes that were kept', async (context) => {
  const path = await directPath(context)
  const amount = (most) =>
    fc.oneof(
      fc.integer({ min: 0, max: most }),
      fc.integer({ min: 0, max: most / MiB }).map((count) => count * MiB),
    )
  const request = fc.record({
    kept: amount(24 * MiB),
    dropped: amount(rubbish.length),
    batch: fc.constantFrom(65_536, 700_001, MiB),
    mayOutrunHash: fc.boolean(),
  })
  const holds = async (requests) => {
    const file = await open(path, 'w+')
    const follower = new Follower(path)
    let offset = 0
    for (const { kept, dropped, batch, mayOutrunHash } of [
      ...requests,
      { kept: content.length, dropped: 0, batch: MiB },
    ]) {
      await file.truncate(offset)
      const good = content.subarray(offset, offset + kept)
      const bytes = dropped > 0 ? Buffer.concat([good, rubbish.subarray(0, dropped)]) : good
      const appender = new Appender({ path, file, follower, mayOutrunHash }, offset)
      for (let start = 0; start < bytes.length; start += batch)
        await appender.write([bytes.subarray(start, start + batch)])
      offset += good.length
      await appender.settle(offset)
      follower.follow(offset)
      await appender.close()
      follower.fallBack()
    }
    await file.close()
    expect(await follower.digest(offset)).toEqual(contentSha256)
    expect(content.equals(await readFile(path))).toBe(true)
  }
  await fc.assert(fc.asyncProperty(fc.array(request, { minLength: 1, maxLength: 3 }), holds), {
    seed: 7,
    numRuns: 20,
  })
})

test.for([
  [true, 36 * MiB],
  [false, content.length],
])(
  'with mayOutrunHash %s, a hash that lags holds up the writes until byte %i',
  async ([mayOutrunHash, end], context) => {
    const path = await directPath(context)
    // With the clock stopped, every flow is fast.
    const clock = vi.spyOn(performance, 'now').mockReturnValue(0)
    onTestFinished(() => clock.mockRestore())
    let reached = 0
    const follower = {
      position: 0,
      isCloseBehind: () => true,
      async runAhead(bytes, position) {
        reached = position + bytes.length
      },
    }
    const file = await open(path, 'w+')
    const appender = new Appender({ path, file, follower, mayOutrunHash }, 0)
    for (let start = 0; start < content.length; start += 4 * MiB)
      await appender.write([content.subarray(start, start + 4 * MiB)])
    await appender.close()
    await file.close()
    expect(reached).toEqual(end)
    expect(content.equals(await readFile(path))).toBe(true)
  },
)

test('a hash that failed stays failed after falling back', async () => {
  const follower = new Follower(join(await tempDir(), 'missing'))
  follower.follow(MiB)
  await follower.runAhead(content.subarray(0, MiB), MiB)
  follower.fallBack()
  await expect(follower.digest(MiB)).rejects.toMatchObject({ code: 'ENOENT' })
})
