import type { Decryptor, Encryptor } from '../encryption/index.js'
import type { DownloadCodec, UploadCodec } from './codec/codec.js'
import { DecryptingCodec } from './codec/decrypting.js'
import { EncryptingCodec } from './codec/encrypting.js'
import { PlainCodec } from './codec/plain.js'

export { FolderDownload } from './download/download.js'
export { listLevel } from './level.js'
export { removeFolder } from './remove.js'
export { preparePruning } from './upload/prune-file.js'
export { prepareSubmission } from './upload/submission.js'
export { FolderUpload } from './upload/upload.js'
export { FolderVerify } from './verify.js'

export function uploadCodec(encryptor: Encryptor | undefined, endpoint: URL): UploadCodec {
  return encryptor ? new EncryptingCodec(encryptor, endpoint) : new PlainCodec()
}

export function downloadCodec(decryptor: Decryptor | undefined): DownloadCodec {
  return decryptor ? new DecryptingCodec(decryptor) : new PlainCodec()
}
