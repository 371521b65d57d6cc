import { Readable } from 'node:stream'
import { onAbort } from '../../platform/concurrency.js'

/** Unlike `Readable.from`, it calls `stop` at once when it is destroyed, also while `chunks` waits for the network. */
export function readableOf(
  chunks: AsyncGenerator<Uint8Array>,
  signal: AbortSignal,
  stop: () => void,
): Readable {
  const stream = new Readable({
    read: () =>
      void chunks.next().then(
        ({ value }) => stream.push(value ?? null),
        (error: Error) => stream.destroy(error),
      ),
    destroy: (error, done) => {
      unlink()
      stop()
      chunks.return(undefined).then(
        () => done(error),
        () => done(error),
      )
    },
  })
  const unlink = onAbort(signal, () => process.nextTick(() => stream.destroy(signal.reason)))
  return stream
}
