/** Sets up one call of the library: its connections, its progress, and its way to be stopped. */

import { allowManyListeners, onAbort } from '../platform/concurrency.js'
import { lookingBack } from './api/history.js'
import { UsageError } from './errors.js'
import { Call } from './http/call.js'
import type { Transport } from './http/messages.js'
import { isInvitation, isUrl, parseAddress, withPassword } from './http/urls.js'
import { encrypts } from './keys.js'
import { MOST_CONNECTIONS, Pool } from './pool/pool.js'
import { amount, type Settings } from './settings.js'
import { term } from './terms.js'
import { Compression } from './transfer/compression.js'
import { Meter } from './transfer/progress.js'
import { Throttle } from './transfer/throttle.js'
import type { Transfer } from './transfer/transfer.js'
import type * as Types from './types.js'

export type Started = Omit<Transfer, 'gauge'> & { meter: Meter; end(): void }

export type StartOptions = Types.TransferOptions &
  Types.EncryptOptions &
  Types.AsOfOptions &
  Pick<Types.UploadOptions, 'password' | 'submission'>

/** `about` is the file or URL that it is about, and `retryFor` how long it tries unless the user has said. */
export function startCall(
  given: Settings,
  transport: Transport,
  options: StartOptions,
  { about, retryFor, stop }: { about: string | undefined; retryFor: number; stop: AbortController },
): Started {
  const server = isInvitation(given.server) ? new URL(withPassword(given.server.href, options)) : given.server
  const settings = lookingBack({ ...given, server }, options.asOf)
  if (options.asOf !== undefined && about && isUrl(about))
    throw new UsageError(
      `A URL or a link has no history. Give ${term('asOf')} the name or id of a file or folder on your server.`,
    )
  const chosen = options.connections === 'auto' ? undefined : options.connections
  const size = amount(chosen, 'connections', 1, MOST_CONNECTIONS) && Math.floor(chosen as number)
  const throttle = new Throttle(amount(options.limitRate, 'limitRate', 1))
  const home = (about && isUrl(about) ? parseAddress(about, 'file') : settings.server).origin
  allowManyListeners(stop.signal)
  const notice = (told: Types.Notice): void => options.onNotice?.(told)
  const policy = {
    retryFor: settings.retryFor ?? retryFor,
    isChosen: settings.retryFor !== undefined,
    notice,
  }
  const call = new Call(
    { settings, transport, submission: options.submission?.key, policy, home, told: { ofGivingWay: false } },
    stop.signal,
  )
  const pool = new Pool(call, { size, throttle })
  const compression = new Compression(encrypts(options) ? 'off' : options.compress, throttle.rate, pool)
  const meter = new Meter(options.onProgress, (error) => stop.abort(error), pool)
  const unlink = onAbort(options.signal, () => stop.abort(options.signal?.reason))
  const end = (): void => {
    meter.stop()
    unlink()
    stop.abort()
  }
  return { call, meter, throttle, compression, pool, end }
}
