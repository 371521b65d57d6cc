import { Readable } from 'node:stream'
import * as s3 from '@aws-sdk/client-s3'
import { forEachLimited, pause } from '../../platform/concurrency.js'
import { Problem, unavailable } from '../../protocol/problems.js'
import type { Span } from '../../protocol/wire.js'

const ATTEMPTS = 3
/** Told to slow down, it goes on for about eight seconds. */
const THROTTLED_ATTEMPTS = 6
const FULL = ['QuotaExceeded', 'XMinioStorageFull', 'XMinioAdminBucketQuotaExceeded']
const REFUSED =
  /NotImplemented|NotSupported|Unsupported|^(AccessDenied|MethodNotAllowed|InvalidArgument|InvalidRequest)$/
/** A policy can be mended, so a request that was refused is tried again after this long. */
const REFUSAL_LASTS = 10 * 60_000
const SILENCE = 20_000

export interface BucketOptions {
  bucket: string
  endpoint?: string
  region?: string
}

/** The object, the range of it, or the multipart upload is not there. */
export class Missing extends Error {}

/** Objects in S3. While that is away, every call throws a 503 problem. */
export class Bucket {
  readonly name: string
  readonly client: s3.S3Client
  #versionsRefusedAt = Number.NEGATIVE_INFINITY

  constructor({ bucket, endpoint, region }: BucketOptions) {
    const agent = { maxSockets: Number.POSITIVE_INFINITY, maxFreeSockets: 64 }
    this.name = bucket
    this.client = new s3.S3Client({
      endpoint,
      forcePathStyle: endpoint !== undefined,
      region: region ?? (endpoint && (process.env.AWS_REGION || 'us-east-1')),
      // Several S3 services fail on the SDK's streaming checksums. A body's SHA-256 is signed instead.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      expectContinueHeader: false,
      // The SDK cannot repeat a streamed body, so all repeating is done by `attempt`.
      maxAttempts: 1,
      requestHandler: {
        connectionTimeout: 5000,
        socketTimeout: SILENCE,
        httpAgent: agent,
        httpsAgent: agent,
      },
      logger: { debug: ignore, info: ignore, warn: ignore, error: ignore },
    })
  }

  /** Makes a request that is safe to repeat, a few times if need be. */
  async attempt<T>(request: () => Promise<T>, signal?: AbortSignal): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await request()
      } catch (error) {
        signal?.throwIfAborted()
        const { name } = error as Error
        if (error instanceof Problem || error instanceof Missing) throw error
        if (['NoSuchKey', 'NoSuchUpload', 'InvalidRange'].includes(name))
          throw new Missing(name, { cause: error })
        if (isFull(error)) throw bucketFull(error)
        const isThrottled = statusOf(error) === 429 || name === 'SlowDown'
        if (attempt >= (isThrottled ? THROTTLED_ATTEMPTS : ATTEMPTS)) throw notAnswering(error)
        await pause(isThrottled ? 125 * 2 ** attempt * (1 + Math.random() / 4) : 100 * (attempt - 1), signal)
      }
    }
  }

  /** S3 stores nothing unless the bytes that reach it have this `sha256`. */
  async put(key: string, chunks: readonly Buffer[], sha256: string, signal?: AbortSignal): Promise<void> {
    const ContentLength = chunks.reduce((sum, chunk) => sum + chunk.length, 0)
    await this.attempt(() => {
      const command = new s3.PutObjectCommand({
        Bucket: this.name,
        Key: key,
        ContentLength,
        Body: Readable.from(chunks),
      })
      command.middlewareStack.add(
        (next) => (call) => {
          ;(call.request as { headers: Record<string, string> }).headers['x-amz-content-sha256'] = sha256
          return next(call)
        },
        { step: 'build' },
      )
      return this.client.send(command, { abortSignal: signal })
    }, signal)
  }

  /** One attempt, with bytes that are still arriving, and so unsigned. Returns the object's version, if it has one. */
  async putOnce(
    Key: string,
    ContentLength: number,
    content: AsyncIterable<Buffer>,
  ): Promise<string | undefined> {
    const Body = Readable.from(content, { objectMode: false })
    const command = new s3.PutObjectCommand({ Bucket: this.name, Key, ContentLength, Body })
    try {
      return (await this.client.send(command)).VersionId
    } catch (error) {
      throw isFull(error) ? bucketFull(error) : notAnswering(error)
    } finally {
      Body.destroy()
    }
  }

  /** One attempt. */
  async open(key: string, span?: Span, abortSignal?: AbortSignal): Promise<Readable> {
    const Range = span && `bytes=${span.start}-${span.end - 1}`
    const { Body } = await this.client.send(new s3.GetObjectCommand({ Bucket: this.name, Key: key, Range }), {
      abortSignal,
    })
    // Whoever reads it meets its error there.
    return (Body as Readable).on('error', ignore)
  }

  /** Pages of the keys under `prefix`; with `asFolders`, of the folders directly under it. */
  async *list(prefix: string, asFolders = false): AsyncGenerator<string[]> {
    let ContinuationToken: string | undefined
    do {
      const input = {
        Bucket: this.name,
        Prefix: prefix,
        Delimiter: asFolders ? '/' : undefined,
        ContinuationToken,
      }
      const page = await this.attempt(() => this.client.send(new s3.ListObjectsV2Command(input)))
      const names = asFolders
        ? page.CommonPrefixes?.map(({ Prefix }) => Prefix)
        : page.Contents?.map(({ Key }) => Key)
      yield (names ?? []) as string[]
      ContinuationToken = page.IsTruncated ? page.NextContinuationToken : undefined
    } while (ContinuationToken)
  }

  /** Deletes every object under `prefix`. A bucket with versioning frees nothing unless its versions go too. */
  async purge(prefix: string, signal?: AbortSignal): Promise<void> {
    for await (const page of this.versions(prefix)) {
      await forEachLimited(page, 4, (object) => {
        signal?.throwIfAborted()
        return this.remove(object)
      })
    }
  }

  async remove({ Key, VersionId }: { Key?: string; VersionId?: string }): Promise<void> {
    const remove = (version?: string): Promise<unknown> =>
      this.client.send(new s3.DeleteObjectCommand({ Bucket: this.name, Key, VersionId: version }))
    // Credentials that may not delete versions, or an object lock, leave that to the bucket's own rules.
    const removeVersion = async (): Promise<unknown> =>
      (VersionId && (await remove(VersionId).catch(unlessRefused))) || remove()
    await this.attempt(removeVersion).catch(unlessGone)
  }

  // Not a # method: with the key `Bucket` inside one, tsc 7.0 renames that key throughout the class.
  private async *versions(Prefix: string): AsyncGenerator<{ Key?: string; VersionId?: string }[]> {
    let markers: { KeyMarker?: string; VersionIdMarker?: string } = {}
    while (performance.now() - this.#versionsRefusedAt > REFUSAL_LASTS) {
      const input = { Bucket: this.name, Prefix, ...markers }
      const page = await this.attempt(() =>
        this.client.send(new s3.ListObjectVersionsCommand(input)).catch(unlessRefused),
      )
      if (!page) {
        this.#versionsRefusedAt = performance.now()
        break
      }
      yield [...(page.Versions ?? []), ...(page.DeleteMarkers ?? [])]
      if (!page.IsTruncated) return
      markers = { KeyMarker: page.NextKeyMarker, VersionIdMarker: page.NextVersionIdMarker }
    }
    for await (const keys of this.list(Prefix)) yield keys.map((Key) => ({ Key }))
  }

  async checkHealth(): Promise<void> {
    await this.client.send(new s3.HeadBucketCommand({ Bucket: this.name }), {
      abortSignal: AbortSignal.timeout(3000),
    })
  }

  close(): void {
    this.client.destroy()
  }
}

export function unlessGone(error: unknown): undefined {
  if (error instanceof Missing) return undefined
  throw error
}

/** Undefined where the service does not have the request, or does not allow it. Expired credentials share those statuses. */
export function unlessRefused(error: unknown): undefined {
  if ([405, 501].includes(statusOf(error) ?? 0) || REFUSED.test((error as Error).name)) return undefined
  throw error
}

function isFull(error: unknown): boolean {
  return FULL.includes((error as Error).name) || statusOf(error) === 507
}

function bucketFull(cause: unknown): Problem {
  const detail = "The server's bucket is full. Progress is kept: free some space and resume."
  return new Problem('storage_full', detail, { cause })
}

function notAnswering(cause: unknown): Problem {
  return unavailable('The object store is not answering. Progress is kept; try again shortly.', cause)
}

function statusOf(error: unknown): number | undefined {
  return (error as Partial<s3.S3ServiceException>).$metadata?.httpStatusCode
}

function ignore(): void {}
