/** What the errors of S3, and of the services that imitate it, mean. */
import type { S3ServiceException } from '@aws-sdk/client-s3'
import { pause } from '../../platform/concurrency.js'
import { Problem, unavailable } from '../../protocol/problems.js'
import { messageOf } from '../../protocol/text.js'
import { type Bucket, Missing } from '../cluster/bucket.js'

const ATTEMPTS = 3
/** Told to slow down, it goes on for about eight seconds. */
const THROTTLED_ATTEMPTS = 6
const FULL = ['QuotaExceeded', 'XMinioStorageFull', 'XMinioAdminBucketQuotaExceeded']
const REFUSED =
  /NotImplemented|NotSupported|Unsupported|^(AccessDenied|MethodNotAllowed|InvalidArgument|InvalidRequest)$/
const CREDENTIALS = 'Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY'
const OTHER_REGION = { reason: 'it is in another region', option: 's3Region' }
const EXPLANATIONS: Record<string, ReturnType<Bucket['explain']>> = {
  NoSuchBucket: { reason: 'it does not exist. Create it, or name another', option: 's3Bucket' },
  InvalidAccessKeyId: { reason: `the service does not know the access key. ${CREDENTIALS}` },
  SignatureDoesNotMatch: { reason: `the secret key is wrong. ${CREDENTIALS}` },
  CredentialsProviderError: { reason: `there are no credentials. ${CREDENTIALS}` },
  AccessDenied: { reason: 'these credentials may not read, write and list it' },
  PermanentRedirect: OTHER_REGION,
  AuthorizationHeaderMalformed: OTHER_REGION,
}

export const explain: Bucket['explain'] = (error) => {
  const cause = ((error as Error).cause ?? error) as Error
  const reason = `${messageOf(cause)}. Check the service's address and region`
  return EXPLANATIONS[cause.name] ?? { reason, option: 's3Endpoint' }
}

/** Makes a request that is safe to repeat, a few times if need be. */
export async function attempt<T>(request: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await request()
    } catch (error) {
      signal?.throwIfAborted()
      const { name } = error as Error
      if (error instanceof Problem || error instanceof Missing) throw error
      if (['NoSuchKey', 'NoSuchUpload', 'InvalidRange'].includes(name))
        throw new Missing(name, { cause: error })
      if (isFull(error)) throw problemOf(error)
      const isThrottled = statusOf(error) === 429 || name === 'SlowDown'
      if (tries >= (isThrottled ? THROTTLED_ATTEMPTS : ATTEMPTS)) throw problemOf(error)
      await pause(isThrottled ? 125 * 2 ** tries * (1 + Math.random() / 4) : 100 * (tries - 1), signal)
    }
  }
}

/** Undefined where the service does not have the request, or does not allow it. Expired credentials share those statuses. */
export function unlessRefused(error: unknown): undefined {
  if ([405, 501].includes(statusOf(error) ?? 0) || REFUSED.test((error as Error).name)) return undefined
  throw error
}

function isFull(error: unknown): boolean {
  return FULL.includes((error as Error).name) || statusOf(error) === 507
}

export function problemOf(cause: unknown): Problem {
  const full = "The server's bucket is full. Progress is kept: free some space and resume."
  if (isFull(cause)) return new Problem('storage_full', full, { cause })
  return unavailable('The object store is not answering. Progress is kept; try again shortly.', cause)
}

function statusOf(error: unknown): number | undefined {
  return (error as Partial<S3ServiceException>).$metadata?.httpStatusCode
}
