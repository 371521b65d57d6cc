import type { Readable } from 'node:stream'
import * as s3 from '@aws-sdk/client-s3'
import { type Bucket, unlessGone, unlessRefused } from './bucket.js'

/** One multipart upload in S3. */
export class Multipart {
  readonly key: string
  readonly #bucket: Bucket
  readonly #address: { Bucket: string; Key: string; UploadId: string }
  #canCopy = true

  private constructor(bucket: Bucket, key: string, id: string) {
    this.key = key
    this.#bucket = bucket
    this.#address = { Bucket: bucket.name, Key: key, UploadId: id }
  }

  static async create(bucket: Bucket, key: string): Promise<Multipart> {
    const input = { Bucket: bucket.name, Key: key }
    const { UploadId } = await bucket.attempt(() =>
      bucket.client.send(new s3.CreateMultipartUploadCommand(input)),
    )
    return new Multipart(bucket, key, UploadId as string)
  }

  /** Those that were begun under `prefix` and neither completed nor aborted. */
  static async unfinished(bucket: Bucket, prefix: string): Promise<Multipart[]> {
    const found: Multipart[] = []
    let markers: { KeyMarker?: string; UploadIdMarker?: string } | undefined = {}
    while (markers) {
      const input: s3.ListMultipartUploadsCommandInput = { Bucket: bucket.name, Prefix: prefix, ...markers }
      const page = await bucket.attempt(() => bucket.client.send(new s3.ListMultipartUploadsCommand(input)))
      for (const { Key, UploadId } of page.Uploads ?? [])
        found.push(new Multipart(bucket, Key as string, UploadId as string))
      markers = page.IsTruncated
        ? { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker }
        : undefined
    }
    return found
  }

  /** The parts that S3 has, by number. */
  async parts(): Promise<Map<number, { etag: string; size: number }>> {
    const parts = new Map<number, { etag: string; size: number }>()
    let PartNumberMarker: string | undefined
    do {
      const input = { ...this.#address, PartNumberMarker }
      const page = await this.#bucket.attempt(() => this.#bucket.client.send(new s3.ListPartsCommand(input)))
      for (const { PartNumber, ETag, Size } of page.Parts ?? [])
        parts.set(PartNumber as number, { etag: ETag as string, size: Size as number })
      PartNumberMarker = page.IsTruncated ? page.NextPartNumberMarker : undefined
    } while (PartNumberMarker)
    return parts
  }

  /** Makes a part of a whole object, without its bytes leaving S3. Returns its ETag, unless S3 will not do that. */
  async copyPart(PartNumber: number, key: string, signal: AbortSignal): Promise<string | undefined> {
    if (!this.#canCopy) return undefined
    const input = { ...this.#address, PartNumber, CopySource: `${this.#bucket.name}/${key}` }
    const copy = (): Promise<s3.UploadPartCopyCommandOutput | undefined> =>
      this.#bucket.client
        .send(new s3.UploadPartCopyCommand(input), { abortSignal: signal })
        .catch(unlessRefused)
    const etag = (await this.#bucket.attempt(copy, signal))?.CopyPartResult?.ETag
    // Google's service has no such request.
    if (!etag) this.#canCopy = false
    return etag
  }

  /** Returns the part's ETag. */
  async sendPart(
    PartNumber: number,
    ContentLength: number,
    content: () => Readable,
    signal: AbortSignal,
  ): Promise<string> {
    const send = async (): Promise<s3.UploadPartCommandOutput> => {
      // The SDK would go on waiting for a body that has failed.
      const broken = new AbortController()
      const Body = content().on('error', (error) => broken.abort(error))
      const command = new s3.UploadPartCommand({ ...this.#address, PartNumber, ContentLength, Body })
      try {
        return await this.#bucket.client.send(command, { abortSignal: broken.signal })
      } catch (error) {
        throw broken.signal.reason ?? error
      } finally {
        Body.destroy()
      }
    }
    return (await this.#bucket.attempt(send, signal)).ETag as string
  }

  async complete(etags: string[]): Promise<void> {
    const input = {
      ...this.#address,
      MultipartUpload: { Parts: etags.map((ETag, index) => ({ ETag, PartNumber: index + 1 })) },
    }
    await this.#bucket.attempt(() => this.#bucket.client.send(new s3.CompleteMultipartUploadCommand(input)))
  }

  async abort(): Promise<void> {
    await this.#bucket
      .attempt(() => this.#bucket.client.send(new s3.AbortMultipartUploadCommand(this.#address)))
      .catch(unlessGone)
  }
}
