/** Names and numbers that both ends must agree on. */

export const KiB: number = 1024
export const MiB: number = 1024 * KiB

export const TUS_VERSION = '1.0.0'
export const TUS_CONTENT_TYPE = 'application/offset+octet-stream'
/** The type of a PATCH whose body is packed. A server that does not know it refuses it. */
export const PACKED_CONTENT_TYPE = 'application/vnd.longhaul.packed'

/** A caching proxy may turn HEAD into GET. With this, the server still takes it for HEAD. */
export const STAY_HEAD: Record<string, string> = { 'x-http-method-override': 'HEAD' }

/** Files are checked and repaired in blocks of this size. */
export const BLOCK_SIZE: number = MiB
/** A block's checksum is its CRC-32, big-endian. */
export const SUM_SIZE = 4

/** Our entry in `Tus-Extension`. It offers the headers below and the `/api` routes. */
export const EXTENSION = 'longhaul-blocks'

/** Another entry there. It offers `Longhaul-Piece`. */
export const PIECES_EXTENSION = 'longhaul-pieces'

export const HEADER = {
  /** Every response: it comes from Longhaul, not from something in between. */
  server: 'longhaul-server',
  /** Request: for each block that the body touches, its CRC-32 from the block's start to the body's end. */
  blockSums: 'longhaul-block-checksums',
  /** PATCH: the body belongs at `START-END`, ahead of the offset. Download request: it is one of a pool's. */
  piece: 'longhaul-piece',
  /** Creation and HEAD response: pieces may end this far past the offset. */
  window: 'longhaul-window',
  /** Response to a piece: how many the caller may have under way at once. */
  connections: 'longhaul-connections',
  /** HEAD response: the CRC-32 of the stored bytes after the last whole block. */
  tailSum: 'longhaul-tail-checksum',
  /** Creation request: a random key. Repeating it names the same upload instead of making another. */
  uploadKey: 'longhaul-upload-key',
  /** Creation request: the file's SHA-256. If the server can share the bytes of a twin, the upload is whole at once. */
  twin: 'longhaul-twin',
  /** Request through an invitation: the key of the submission that its files belong to. */
  submission: 'longhaul-submission',
  /** tus response: the file's SHA-256 in hex, once it is known. */
  sha256: 'longhaul-sha256',
  /** Download request: ranges of an unfinished file may be served. */
  follow: 'longhaul-follow',
  /** DELETE request: refuse if the upload is whole. */
  ifUnfinished: 'longhaul-if-unfinished',
  /** Download request: where the record is will do, without the file. */
  describe: 'longhaul-describe',
  /** Download and creation response: where the file's record is, relative to the request. */
  record: 'longhaul-record',
  /** Request or response: the body is packed, and stands for this many bytes. */
  packed: 'longhaul-packed',
  /** Packed PATCH: the id of the file that it copies from. */
  base: 'longhaul-base',
  /** Download request: asks for a packed answer, and says whether to compress. */
  pack: 'longhaul-pack',
  /** Request: whom the page takes its cookie for, percent-encoded. Another tab may have signed in as someone else. */
  user: 'longhaul-user',
  /** Response: this many bytes of the sender's history were deleted to make room. */
  gaveWay: 'longhaul-gave-way',
  /** Error response: the problem's code. */
  problem: 'longhaul-problem',
  /** Error response to HEAD, which has no body: the problem's detail, percent-encoded. */
  detail: 'longhaul-problem-detail',
} as const

/** How our client calls itself. Releases that know nothing of damaged files say only `longhaul`. */
export const USER_AGENT = 'longhaul/2'

/** The policy on every response but the page. It is also how the first release's answers are known. */
export const SANDBOX_POLICY = "sandbox allow-downloads; default-src 'none'"

export const LIMITS = {
  fileSize: 16 * MiB * MiB,
  metadataBytes: 32 * KiB,
  nameBytes: 4 * KiB,
  /** Of a name, on a server that delivers files. Each folder takes room there that no quota counts. */
  deliveredDepth: 32,
  headerBytes: 128 * KiB,
  ranges: 256,
  parts: 1000,
  pageSize: 1000,
  /** Keeps the checksum header under the 8 KB that proxies allow. */
  blocksPerRequest: 1024,
  /** A file up to this size, sent whole with its creation, is stored in a single step. */
  smallFile: 128 * KiB,
  /** What one batch may hold: files, bytes in all, and bytes in a file. Such a file needs no block checksums. */
  batchFiles: 1000,
  batchBytes: 8 * MiB,
  batchFileSize: MiB - 1,
  treePageSize: 5000,
  /** How many blocks' checksums are made on the spot, for a published file that has not been hashed yet. */
  sumsOnDemand: 128,
  /** Under way through one link from one network. Each download that stalls holds megabytes of the kernel's memory for TCP. */
  visitorRequests: 256,
  /** For each user. */
  links: 10_000,
  privateLinks: 32,
  tokens: 100,
  sessions: 20,
  /** In characters. */
  linkMessage: 2000,
  personName: 100,
  /** A shorter file costs less to send than to look for. */
  shortestTwin: 256,
} as const

export function blockOf(offset: number): number {
  return Math.floor(offset / BLOCK_SIZE)
}

export function blockStart(offset: number): number {
  return offset - (offset % BLOCK_SIZE)
}

export function blockCount(size: number): number {
  return Math.ceil(size / BLOCK_SIZE)
}

/** From `start` up to, but without, `end`. */
export interface Span {
  start: number
  end: number
}

/** `Repr-Digest` and `Content-Digest`, RFC 9530. */
export function digestField(sha256: string): string {
  const bytes = (sha256.match(/../g) ?? []).map((pair) => Number.parseInt(pair, 16))
  return `sha-256=:${btoa(String.fromCharCode(...bytes))}:`
}

export function sha256OfDigestField(field: string | undefined): string | undefined {
  return normaliseSha256(/(?:^|[\s,])sha-256=:([^:]+):/.exec(field ?? '')?.[1] ?? '')
}

/** Lower-case hex for a SHA-256 written in hex or base64; undefined for anything else. */
export function normaliseSha256(text: string): string | undefined {
  if (/^[0-9a-f]{64}$/i.test(text)) return text.toLowerCase()
  if (!/^[A-Za-z0-9+/]{43}=?$/.test(text)) return undefined
  return Array.from(atob(text), (byte) => byte.charCodeAt(0).toString(16).padStart(2, '0')).join('')
}
