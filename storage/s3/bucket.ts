import { Readable } from 'node:stream'
import * as s3 from '@aws-sdk/client-s3'
import { forEachLimited } from '../../platform/concurrency.js'
import type { Span } from '../../protocol/wire.js'
import { type Bucket, type Multipart, unlessGone } from '../cluster/bucket.js'
import type { Location } from '../store.js'
import { attempt, explain, problemOf, unlessRefused } from './errors.js'
import { S3Multipart } from './multipart.js'

/** A policy can be mended, so a request that was refused is tried again after this long. */
const REFUSAL_LASTS = 10 * 60_000
const SILENCE = 20_000

interface BucketOptions {
  bucket: string
  endpoint?: string
  region?: string
}

export class S3Bucket implements Bucket {
  readonly attempt = attempt
  readonly explain = explain
  readonly name: string
  private readonly client: s3.S3Client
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

  async put(key: string, chunks: readonly Buffer[], sha256: string, signal?: AbortSignal): Promise<void> {
    const ContentLength = chunks.reduce((sum, chunk) => sum + chunk.length, 0)
    await attempt(() => {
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
      throw problemOf(error)
    } finally {
      Body.destroy()
    }
  }

  async open(key: string, span?: Span, abortSignal?: AbortSignal): Promise<Readable> {
    const Range = span && `bytes=${span.start}-${span.end - 1}`
    const { Body } = await this.client.send(new s3.GetObjectCommand({ Bucket: this.name, Key: key, Range }), {
      abortSignal,
    })
    // Whoever reads it meets its error there.
    return (Body as Readable).on('error', ignore)
  }

  async *list(prefix: string, asFolders = false): AsyncGenerator<string[]> {
    let ContinuationToken: string | undefined
    do {
      const input = {
        Bucket: this.name,
        Prefix: prefix,
        Delimiter: asFolders ? '/' : undefined,
        ContinuationToken,
      }
      const page = await attempt(() => this.client.send(new s3.ListObjectsV2Command(input)))
      const names = asFolders
        ? page.CommonPrefixes?.map(({ Prefix }) => Prefix)
        : page.Contents?.map(({ Key }) => Key)
      yield (names ?? []) as string[]
      ContinuationToken = page.IsTruncated ? page.NextContinuationToken : undefined
    } while (ContinuationToken)
  }

  /** A bucket with versioning frees nothing unless its versions go too. */
  async purge(prefix: string, signal?: AbortSignal): Promise<void> {
    for await (const page of this.versions(prefix)) {
      await forEachLimited(page, 4, ({ Key, VersionId }) => {
        signal?.throwIfAborted()
        return this.remove(Key as string, VersionId)
      })
    }
  }

  async remove(Key: string, VersionId?: string): Promise<void> {
    const remove = (version?: string): Promise<unknown> =>
      this.client.send(new s3.DeleteObjectCommand({ Bucket: this.name, Key, VersionId: version }))
    // Credentials that may not delete versions, or an object lock, leave that to the bucket's own rules.
    const removeVersion = async (): Promise<unknown> =>
      (VersionId && (await remove(VersionId).catch(unlessRefused))) || remove()
    await attempt(removeVersion).catch(unlessGone)
  }

  beginMultipart(key: string): Promise<Multipart> {
    return S3Multipart.begin(this.client, this.name, key)
  }

  unfinishedMultiparts(prefix: string): Promise<Multipart[]> {
    return S3Multipart.unfinished(this.client, this.name, prefix)
  }

  locate(key: string): Location {
    return { type: 's3', bucket: this.name, key }
  }

  // Not a # method: with the key `Bucket` inside one, tsc 7.0 renames that key throughout the class.
  private async *versions(Prefix: string): AsyncGenerator<{ Key?: string; VersionId?: string }[]> {
    let markers: { KeyMarker?: string; VersionIdMarker?: string } = {}
    while (performance.now() - this.#versionsRefusedAt > REFUSAL_LASTS) {
      const input = { Bucket: this.name, Prefix, ...markers }
      const page = await attempt(() =>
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

function ignore(): void {}
