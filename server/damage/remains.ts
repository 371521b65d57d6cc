import type { Store } from '../../storage/store.js'
import type { Upload } from '../../storage/upload.js'
import { isSignOfDamage } from './blocks.js'

/** A damaged file as far as it can still be read, with nothing that vouches for its content. */
export async function remainsOf(store: Store, upload: Upload): Promise<Upload> {
  const reader = await store.openReader(upload)
  const reaches = (length: number): Promise<boolean> =>
    reader.read(Buffer.alloc(1), length - 1, length).then(
      () => true,
      (error: unknown) => (isSignOfDamage(error) ? false : Promise.reject(error)),
    )
  let length = 0
  try {
    for (let most = upload.offset, next = most; length < most; next = Math.ceil((length + most) / 2)) {
      if (await reaches(next)) length = next
      else most = next - 1
    }
  } finally {
    reader.close()
  }
  const { sha256: _declared, ...metadata } = upload.metadata
  return { ...upload, size: length, offset: length, sha256: null, digests: undefined, metadata }
}
