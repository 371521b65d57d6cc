/**
 * `<id>.checkpoint`: two slots that say how far the upload has come, then the block checksums.
 *
 * Slots are overwritten in turn, so a torn write leaves the other one whole. That replaces the checkpoint
 * atomically without a new file, at a cost that does not grow, and it works on a full disk.
 */
import { constants } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { dirname } from 'node:path'
import { crc32 } from 'node:zlib'
import { readFully, syncDirectory, writeFully } from '../../platform/durable.js'
import { packSums } from '../../protocol/sums.js'
import { SUM_SIZE } from '../../protocol/wire.js'
import { FORMAT_VERSION } from './layout.js'

const MAGIC = 'LHCP'
const SLOT_SIZE = 40
/** Each slot has a disk sector to itself. */
const SLOT_SPACING = 4096
const SUMS_START = 2 * SLOT_SPACING

export interface Checkpoint {
  offset: number
  tailSum: number
  activeAt: number
}

export class CheckpointFile {
  #sequence = 0

  private constructor(private readonly file: FileHandle) {}

  static async use<T>(
    path: string,
    flags: 'r' | 'r+',
    work: (file: CheckpointFile) => Promise<T>,
  ): Promise<T> {
    const file = new CheckpointFile(await open(path, flags))
    return work(file).finally(() => file.close())
  }

  /** Opens it for writing, creating it if need be. What it says afterwards is `current`. */
  static async open(path: string, current: Checkpoint): Promise<CheckpointFile> {
    const file = new CheckpointFile(await open(path, constants.O_RDWR | constants.O_CREAT))
    try {
      if ((await file.read())?.offset !== current.offset) {
        const slots = Buffer.alloc(SUMS_START)
        for (const sequence of [0, 1]) encodeSlot(sequence, current).copy(slots, sequence * SLOT_SPACING)
        await writeFully(file.file, [slots], 0)
        await Promise.all([file.sync(), syncDirectory(dirname(path))])
        file.#sequence = 1
      }
      return file
    } catch (error) {
      await file.close()
      throw error
    }
  }

  /** The newest whole slot. `isAlone` means that the other is broken, and may have been newer. */
  async read(): Promise<(Checkpoint & { isAlone: boolean }) | undefined> {
    const bytes = Buffer.alloc(SLOT_SPACING + SLOT_SIZE)
    await readFully(this.file, bytes, 0)
    const [newest, other] = [0, SLOT_SPACING]
      .flatMap((start) => decodeSlot(bytes.subarray(start, start + SLOT_SIZE)) ?? [])
      .sort((a, b) => b.sequence - a.sequence)
    this.#sequence = newest?.sequence ?? 0
    return newest && { ...newest.checkpoint, isAlone: !other }
  }

  async write(checkpoint: Checkpoint): Promise<void> {
    const sequence = ++this.#sequence
    await writeFully(this.file, [encodeSlot(sequence, checkpoint)], (sequence % 2) * SLOT_SPACING)
    await this.sync()
  }

  /** Fewer than asked for if the file ends early. */
  async readSums(first: number, end: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafe((end - first) * SUM_SIZE)
    return bytes.subarray(0, await readFully(this.file, bytes, SUMS_START + first * SUM_SIZE))
  }

  async writeSums(first: number, sums: readonly number[]): Promise<void> {
    if (sums.length === 0) return
    await writeFully(this.file, [packSums(sums)], SUMS_START + first * SUM_SIZE)
    await this.sync()
  }

  /** Forgets the checksums from block `end` on. */
  async dropSumsFrom(end: number): Promise<void> {
    const length = SUMS_START + end * SUM_SIZE
    if ((await this.file.stat()).size > length) await this.file.truncate(length)
  }

  sync(): Promise<void> {
    return this.file.datasync()
  }

  close(): Promise<void> {
    return this.file.close()
  }
}

function encodeSlot(sequence: number, checkpoint: Checkpoint): Buffer {
  const slot = Buffer.alloc(SLOT_SIZE)
  slot.write(MAGIC, 0, 'latin1')
  slot.writeUInt32BE(FORMAT_VERSION, 4)
  slot.writeBigUInt64BE(BigInt(sequence), 8)
  slot.writeBigUInt64BE(BigInt(checkpoint.offset), 16)
  slot.writeBigUInt64BE(BigInt(checkpoint.activeAt), 24)
  slot.writeUInt32BE(checkpoint.tailSum, 32)
  slot.writeUInt32BE(crc32(slot.subarray(0, 36)), 36)
  return slot
}

function decodeSlot(slot: Buffer): { sequence: number; checkpoint: Checkpoint } | undefined {
  const isOurs = slot.toString('latin1', 0, 4) === MAGIC && slot.readUInt32BE(4) === FORMAT_VERSION
  if (!isOurs || slot.readUInt32BE(36) !== crc32(slot.subarray(0, 36))) return undefined
  const number = (start: number): number => Number(slot.readBigUInt64BE(start))
  return {
    sequence: number(8),
    checkpoint: { offset: number(16), activeAt: number(24), tailSum: slot.readUInt32BE(32) },
  }
}
