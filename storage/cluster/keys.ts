/** Where things are in a bucket. `docs/formats.md` describes what is in them. */
import { randomBytes } from 'node:crypto'
import type { Upload } from '../upload.js'

export const MARKER_KEY = 'longhaul/format.json'
export const SEGMENTS = 'longhaul/segments/'
export const FILES = 'longhaul/files/'

export interface ClusterUpload extends Upload {
  /** What its objects are named after. Unlike an id, it is never used a second time. */
  readonly stem: string
  /** On a joined file: the stems that hold its bytes, in order. */
  readonly sources?: readonly { stem: string; size: number }[]
  /** On a file from a batch: the object that it shares with the others, and its place there. */
  readonly pack?: { stem: string; start: number }
  /** Its bytes are in one object, and its segments are no longer needed. */
  readonly isAssembled?: true
}

/** Bytes of an upload that are in an object of their own. The object may go on past them. */
export interface Segment {
  start: number
  length: number
  key: string
  objectSize: number
}

export function withStem(upload: Upload): ClusterUpload {
  return { ...upload, stem: `${upload.id}-${randomBytes(4).toString('hex')}` }
}

export function segmentStems({ stem, sources = [], pack }: ClusterUpload): string[] {
  if (pack) return [pack.stem]
  return [...new Set([stem, ...sources.map((source) => source.stem)])]
}

export function fileKey(stem: string): string {
  return FILES + stem
}

export function packKey(stem: string): string {
  return `${segmentPrefix(stem)}pack`
}

export function segmentPrefix(stem: string): string {
  return `${SEGMENTS}${stem}/`
}

export function piecePrefix(stem: string, epoch: number): string {
  return `${segmentPrefix(stem)}piece-${epoch}-`
}

/** No key is written twice, so a node that has lost its lease cannot overwrite an acknowledged byte. */
export function newSegmentKey(stem: string, start: number): string {
  return `${segmentPrefix(stem)}${start}-${randomBytes(8).toString('hex')}`
}
