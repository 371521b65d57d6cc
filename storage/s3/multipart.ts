import type { Readable } from 'node:stream'
import * as s3 from '@aws-sdk/client-s3'
import { type Multipart, unlessGone } from '../cluster/bucket.js'
import { attempt, unlessRefused } from './errors.js'

export class S3Multipart implements Multipart {
  readonly key: string
  readonly #client: s3.S3Client
  readonly #address: { Bucket: string; Key: string; UploadId: string }
  #canCopy = true

  private constructor(client: s3.S3Client, bucket: string, key: string, id: string) {
    this.key = key
    this.#client = client
    this.#address = { Bucket: bucket, Key: key, UploadId: id }
  }

  static async begin(client: s3.S3Client, bucket: string, key: string): Promise<Multipart> {
    const input = { Bucket: bucket, Key: key }
    const { UploadId } = await attempt(() => client.send(new s3.CreateMultipartUploadCommand(input)))
    return new S3Multipart(client, bucket, key, UploadId as string)
  }

  static async unfinished(client: s3.S3Client, bucket: string, prefix: string): Promise<Multipart[]> {
    const found: Multipart[] = []
    let markers: { KeyMarker?: string; UploadIdMarker?: string } | undefined = {}
    while (markers) {
      const input: s3.ListMultipartUploadsCommandInput = { Bucket: bucket, Prefix: prefix, ...markers }
      const page = await attempt(() => client.send(new s3.ListMultipartUploadsCommand(input)))
      for (const { Key, UploadId } of page.Uploads ?? [])
        found.push(new S3Multipart(client, bucket, Key as string, UploadId as string))
      markers = page.IsTruncated
        ? { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker }
        : undefined
    }
    return found
  }

  async parts(): Promise<Map<number, { etag: string; size: number }>> {
    const parts = new Map<number, { etag: string; size: number }>()
    let PartNumberMarker: string | undefined
    do {
      const input = { ...this.#address, PartNumberMarker }
      const page = await attempt(() => this.#client.send(new s3.ListPartsCommand(input)))
      for (const { PartNumber, ETag, Size } of page.Parts ?? [])
        parts.set(PartNumber as number, { etag: ETag as string, size: Size as number })
      PartNumberMarker = page.IsTruncated ? page.NextPartNumberMarker : undefined
    } while (PartNumberMarker)
    return parts
  }

  async copyPart(PartNumber: number, key: string, signal: AbortSignal): Promise<string | undefined> {
    if (!this.#canCopy) return undefined
    const input = { ...this.#address, PartNumber, CopySource: `${this.#address.Bucket}/${key}` }
    const copy = (): Promise<s3.UploadPartCopyCommandOutput | undefined> =>
      this.#client.send(new s3.UploadPartCopyCommand(input), { abortSignal: signal }).catch(unlessRefused)
    const etag = (await attempt(copy, signal))?.CopyPartResult?.ETag
    // Google's service has no such request.
    if (!etag) this.#canCopy = false
    return etag
  }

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
        return await this.#client.send(command, { abortSignal: broken.signal })
      } catch (error) {
        throw broken.signal.reason ?? error
      } finally {
        Body.destroy()
      }
    }
    return (await attempt(send, signal)).ETag as string
  }

  async complete(etags: string[]): Promise<void> {
    const input = {
      ...this.#address,
      MultipartUpload: { Parts: etags.map((ETag, index) => ({ ETag, PartNumber: index + 1 })) },
    }
    await attempt(() => this.#client.send(new s3.CompleteMultipartUploadCommand(input)))
  }

  async abort(): Promise<void> {
    await attempt(() => this.#client.send(new s3.AbortMultipartUploadCommand(this.#address))).catch(
      unlessGone,
    )
  }
}
