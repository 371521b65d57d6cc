/** One seeded, random history of one folder on a real server, held to the model after every step. */
import { mkdir, readFile, rm, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { DAY, HOUR } from '../support/clock'
import { MISHAPS } from '../support/damage'
import { KiB, MiB, noise, sha256 } from '../support/files'
import { until } from '../support/processes'
import { describeTree } from '../support/trees'
import { isExpected, Model, unmarked } from './model'

const STEPS = 10
const PATHS = ['a', 'b', 'd/x', 'd/y', 'r.draft']
/** Few contents, so that names go back to what they were, and have twins. */
const SIZES = [30, 30, 400, 400, 400, 70 * KiB, MiB + 1]
const KEEPS = [undefined, undefined, 30 * DAY, 30 * DAY, 0]
/** What the `pre-create` hook does, on a server that has one. */
export const renamed = (name) => name.replace(/\.draft$/, '.final')

/** How often each step is taken. */
const WEIGHTS = {
  upload: 4,
  mirror: 6,
  race: 3,
  one: 2,
  invite: 2,
  remove: 1,
  kill: 1,
  damage: 2,
  clock: 2,
  wait: 1,
}
const DRAW = Object.entries(WEIGHTS).flatMap(([step, weight]) => Array(weight).fill(step))

export class History {
  model = new Model()
  log = []

  /** A release without `hasHistory` is asked only about the present, and may take each removal as final. */
  constructor(seed, { server, Client, home, hasHook, hasHistory, owesGuests }) {
    Object.assign(this, { seed, server, Client, hasHook, hasHistory, owesGuests })
    this.prefix = `h${seed}/`
    this.home = join(home, String(seed))
    this.draws = noise(4 * KiB, `history ${seed}`)
    this.drawn = 0
    this.machines = [0, 1].map((number) => ({
      dir: join(this.home, `machine${number}`),
      client: this.connect(server.url, `state${number}`, server.tokens.alice),
      files: new Map(),
    }))
    this.client = this.machines[0].client
  }

  connect(server, state, token) {
    return new this.Client({ server, token, stateDir: join(this.home, state), retryFor: 60_000 })
  }

  pick(choices) {
    return choices[this.draws[this.drawn++] % choices.length]
  }

  async run() {
    try {
      for (let count = 0; count < STEPS; count++) {
        const step = count === 0 ? 'upload' : this.pick(DRAW)
        this.log.push(step)
        await this[step]()
        await this.checkPresent()
        this.model.snapshots.push({ time: await this.server.moment(), files: this.model.files })
      }
      if (this.hasHistory) await this.checkPast()
    } catch (error) {
      throw Object.assign(error, {
        message: `History ${this.seed}: ${error.message}\nAfter: ${this.log.join(', ')}`,
      })
    } finally {
      for (const { client } of this.machines) await client.close()
      await rm(this.home, { recursive: true, force: true })
    }
  }

  async upload(machine = this.pick(this.machines)) {
    const keep = this.pick([undefined, undefined, undefined, 30 * DAY])
    await this.edit(machine)
    await this.send(machine, { keep })
    if (keep) this.retire(keep, false)
  }

  async mirror(machine = this.pick(this.machines), before = async () => {}) {
    const options = { delete: true, keep: this.pick(KEEPS) }
    await this.edit(machine)
    this.log.push(`(keep ${options.keep})`)
    await before(options)
    const sent = await this.send(machine, options)
    for (const name of [...this.model.own.keys()]) if (!sent.has(name)) this.model.dropped(name)
    this.retire(options.keep, true)
  }

  /** Two mirrors at once. A name that both have keeps one's content, and one that neither has goes. */
  async race() {
    const options = { delete: true, keep: this.pick(KEEPS) }
    for (const machine of this.machines) await this.edit(machine)
    this.log.push(`(keep ${options.keep})`)
    const delays = [0, this.pick([0, 0, 3, 10])]
    const reports = await Promise.all(
      this.machines.map((machine, index) => sleep(delays[index]).then(() => this.sendOnly(machine, options))),
    )
    const standing = new Map()
    for await (const file of this.client.list({ prefix: this.prefix }))
      if (!file.invitation && !standing.has(file.name) && file.state !== 'receiving')
        standing.set(file.name, file.id)
    for (const name of new Set([...this.model.own.keys(), ...reports.flatMap((sent) => [...sent.keys()])])) {
      const rivals = reports.flatMap((sent) => sent.get(name) ?? [])
      const winner = rivals.find(({ id }) => id === standing.get(name))
      if (rivals.length === 2 && !winner)
        throw new Error(`both mirrors have ${name}, and the server has neither's`)
      const isKnown = ({ id }) => id === this.model.own.get(name)?.id
      for (const rival of rivals) if (rival !== winner && !isKnown(rival)) this.model.stored(rival)
      if (winner) this.model.stored(winner)
      else this.model.dropped(name)
    }
    this.retire(options.keep, false)
  }

  /** One file by itself, perhaps in place of its older versions. */
  async one() {
    const [path, content] = [this.pick(PATHS), this.content()]
    const options = this.pick([{}, {}, { delete: true }, { delete: true, keep: 0 }])
    const { id } = await this.client.upload([content], { name: this.prefix + path, ...options })
    this.model.stored({ id, name: this.nameOf(path), sha256: sha256(content) })
    if (options.delete) this.retire(options.keep, false)
  }

  /** Senders with the same names for their files, at once. Then the owner looks, and passes it all on. */
  async invite() {
    const link = await this.client.invite({ into: this.prefix })
    const [path, content] = [this.pick(['a', 'guest', 'r.draft']), this.content()]
    const contents = [
      content,
      ...[1, 2]
        .slice(0, this.hasHistory ? this.pick([0, 1, 2]) : 0)
        .map((seed) => noise(30, `${link.id} ${seed}`)),
    ]
    await Promise.all(
      contents.map(async (bytes, from) => {
        const guest = this.connect(link.url, `guest${from}`)
        const { id } = await guest
          .upload([bytes], { name: path, from: String(from) })
          .finally(() => guest.close())
        this.model.sent({ id, name: this.nameOf(path), sha256: sha256(bytes) }, this.owesGuests)
      }),
    )
    if (!this.hasHistory) return
    const { submissions } = await this.client.link(link.id)
    const told = submissions
      .map(({ from, received, finishedAt }) => [from, received.size, Boolean(finishedAt)])
      .sort()
    if (String(told) !== String(contents.map(({ length }, from) => [from, length, true])))
      throw new Error(`the owner is told of ${JSON.stringify(told)}`)
    for (const { id, from } of submissions) await this.passOn(id, contents[from])
  }

  /** A share of one submission has its sender's content, and is downloaded only once all of that has gone. */
  async passOn(submission, content) {
    // Its twin's damage may be its own.
    if (this.model.rotten.has(sha256(content))) return
    const share = await this.client.share(`submission:${submission}`)
    await (await fetch(share.url, { headers: { range: 'bytes=0-0' } })).arrayBuffer()
    if ((await this.client.link(share.id)).downloadedAt) throw new Error('one byte counts as a download')
    const output = join(this.home, submission)
    await this.client.downloadFolder(share.url, { output })
    if (String([...(await this.filesIn(submission)).values()]) !== sha256(content))
      throw new Error("a submission has not exactly its sender's file")
    if (!(await this.client.link(share.id)).downloadedAt) throw new Error('a whole download does not count')
  }

  async remove() {
    const name = this.pick([
      undefined,
      ...new Set([...this.model.files.values()].map((version) => version.name)),
    ])
    if (name === undefined) await this.client.removeFolder(this.prefix).catch(unlessAbsent)
    else {
      const ids = []
      for await (const file of this.client.list({ prefix: this.prefix }))
        if (unmarked(file.name) === name) ids.push(file.id)
      for (const id of ids) await this.client.remove(id)
    }
    this.model.removed((other) => name === undefined || other === name)
  }

  /** The server dies during a mirror, whose command is then stopped too, and run again. */
  async kill() {
    const machine = this.pick(this.machines)
    await this.mirror(machine, async (options) => {
      const stop = new AbortController()
      const cutShort = this.sendOnly(machine, { ...options, signal: stop.signal }).catch(() => {})
      await sleep(this.pick([5, 10, 15, 20, 30, 45]))
      await this.server.kill()
      stop.abort()
      await cutShort
      await this.server.start()
    })
  }

  /** A current version is damaged. Half of the time somebody then verifies the folder and sends it again. */
  async damage() {
    const machine = this.pick(this.machines)
    await this.upload(machine)
    const version = this.model.own.get(this.nameOf(this.pick([...machine.files.keys()])))
    const mishap = this.server.shared ? 'rot' : this.pick(Object.keys(MISHAPS))
    // A second blow could undo the first, or find nothing to hit.
    if (this.model.rotten.has(version.sha256)) return
    this.log.push(`(${mishap}: ${version.name})`)
    await MISHAPS[mishap](this.server, version.id)
    this.model.rotten.add(version.sha256)
    if (this.pick([true, false, false, false])) await this.server.restart()
    if (this.pick([true, false])) return
    const { differences } = await this.client.verifyFolder(this.prefix)
    const isCalled = differences.some(
      ({ kind, path }) => kind === 'damaged' && this.prefix + path === version.name,
    )
    if (!isCalled && (mishap.startsWith('record') || !(await this.isWholeOnDisk(version))))
      throw new Error(`verify does not call ${version.name} damaged`)
    const sent = await this.send(machine, {})
    const unmended = [...(await this.restore()).damaged].filter((name) => sent.has(name))
    if (unmended.length > 0) throw new Error(`an upload has not mended ${unmended}`)
  }

  /** A new file is replaced by a link to its twin a moment after its upload, which undoes a blow in that moment. */
  async isWholeOnDisk({ id, sha256: expected }) {
    if (this.server.shared) return false
    return (await readFile(join(this.server.dir, id)).then(sha256, () => {})) === expected
  }

  /** The server's clock is wrong for one run. */
  async clock() {
    const error = this.pick([HOUR, HOUR, -HOUR])
    this.log.push(`(${error / HOUR} h)`)
    await this.server.moveClock(error)
    await this[this.pick(['upload', 'mirror'])]()
    await this.server.moveClock(-error)
    if (this.pick([true, false, false, false])) await this.server.restart()
    // Times from a clock that was behind lie among the true ones, and nothing can tell them apart.
    if (error < 0) this.model.snapshots = []
    // The server notices a short step when it next stores a version, or is asked about the past.
    if (this.hasHistory) await this.client.listFolder(this.prefix, { asOf: 0 }).next()
  }

  /** Eight days pass, which ends some history; or now and then a year, in which every file expires. */
  async wait() {
    if (this.pick([true, true, true, false])) return this.server.moveClock(8 * DAY)
    // A damaged file does not expire.
    if (this.model.rotten.size > 0) return
    await this.server.moveClock(365 * DAY)
    await this.server.restart()
    await until(async () => (await this.client.list({ prefix: this.prefix }).next()).done)
    this.model.removed()
  }

  async checkPresent() {
    // Now and then into a mirror that has earlier contents, which damage must not cost it.
    const isMirror = this.pick([true, false])
    const before = isMirror ? await this.filesIn('mirror') : new Map()
    const restored = await this.restore(
      isMirror ? { delete: true, force: true } : {},
      isMirror ? 'mirror' : 'copy',
    )
    const { files } = this.model
    for (const name of restored.damaged)
      if (restored.got.get(name) !== before.get(name)) throw new Error(`${name} is damaged, and was replaced`)
    // After a failure a mirror deletes nothing.
    if (isMirror && restored.damaged.size > 0)
      for (const name of before.keys()) if (!isExpected(files, name)) restored.got.delete(name)
    this.hold(files, restored, 'now')
  }

  async checkPast() {
    for (const [index, { time, files }] of this.model.snapshots.entries())
      this.hold(files, await this.restore({ asOf: time }), `as of snapshot ${index}`)
    for (const version of this.model.reported) {
      if (!this.model.isOwed(version, this.server.now()) || this.model.rotten.has(version.sha256)) continue
      const stream = this.client.createReadStream(version.id, { asOf: 'all' })
      if (sha256(Buffer.concat(await stream.toArray())) !== version.sha256)
        throw new Error(`${version.id} has changed`)
    }
  }

  hold(expected, restored, when) {
    const faults = this.model.faultsIn(expected, restored, this.server.now())
    if (faults.length > 0) throw new Error(`${when}, ${faults.join('; ')}`)
  }

  async restore(options = {}, folder = 'copy') {
    const output = join(this.home, folder)
    if (folder === 'copy') await rm(output, { recursive: true, force: true })
    const report = await this.client.downloadFolder(this.prefix, { ...options, output }).catch(unlessAbsent)
    const damaged = new Set()
    for (const { name, error } of report?.failures ?? []) {
      // A deletion waits for the damage to be mended.
      if (error.code === 'nothing_deleted') continue
      // Its time in history has ended since it was listed. It counts as missing.
      if (error.code === 'not_found') continue
      if (error.name !== 'IntegrityError') throw error
      damaged.add(name)
    }
    // A mirror of nothing is refused, and leaves its folder as it was.
    if (!report && folder !== 'copy') return this.restore()
    return { got: await this.filesIn(folder), damaged }
  }

  async filesIn(folder) {
    const tree = await describeTree(join(this.home, folder)).catch(() => ({}))
    const files = Object.entries(tree).filter(([path]) => !/\/$|\.part(\.\w+)?$/.test(path))
    return new Map(files.map(([path, digest]) => [this.prefix + path, digest]))
  }

  content() {
    const number = this.pick([...SIZES.keys()])
    return noise(SIZES[number], `${this.seed} ${number}`)
  }

  nameOf(path) {
    return this.prefix + (this.hasHook ? renamed(path) : path)
  }

  async edit({ dir, files }) {
    for (let edits = this.pick([1, 2, 3]); edits > 0; edits--) {
      const path = this.pick(PATHS)
      const content = this.content()
      if (files.size > 1 && files.has(path) && this.pick([true, false])) {
        files.delete(path)
        await rm(join(dir, path))
        if (path.startsWith('d/') && ![...files.keys()].some((other) => other.startsWith('d/')))
          await rm(join(dir, 'd'), { recursive: true })
        continue
      }
      files.set(path, sha256(content))
      await mkdir(dirname(join(dir, path)), { recursive: true })
      await writeFile(join(dir, path), content)
    }
  }

  /** Returns what the run reported as stored, by name. */
  async sendOnly({ client, dir, files }, options) {
    const report = await client.uploadFolder(dir, { name: this.prefix, ...options })
    if (report.failures.length > 0) throw report.failures[0].error
    if (report.files.length !== files.size) throw new Error('an upload has passed over a file')
    const versions = report.files.map(({ id, name }) => {
      const path = name.slice(this.prefix.length)
      return { id, name: this.nameOf(path), sha256: files.get(path) }
    })
    return new Map(versions.map((version) => [version.name, version]))
  }

  async send(machine, options) {
    const sent = await this.sendOnly(machine, options)
    for (const version of sent.values()) this.model.stored(version)
    return sent
  }

  retire(keep, isSure) {
    this.model.retired(this.hasHistory ? this.server.now() + (keep ?? 7 * DAY) : 0, isSure)
  }
}

function unlessAbsent(error) {
  if (error.code !== 'not_found') throw error
}
