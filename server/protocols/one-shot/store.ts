/** Uploads in a single request, for `curl -T` and HTML forms. One that is interrupted leaves nothing. */
import type { FileRecord } from '../../../protocol/record.js'
import type { Exchange } from '../../http/exchange.js'
import { channelOf } from '../../http/request.js'
import type { Settings } from '../../options.js'
import { recordFor } from '../../uploads/record.js'
import type { AddFile } from '../../uploads/transaction.js'
import type { Uploads } from '../../uploads/uploads.js'

export async function storeFiles(
  exchange: Exchange,
  uploads: Uploads,
  settings: Settings,
  fill: (add: AddFile) => Promise<void>,
): Promise<(FileRecord & { url: string })[]> {
  const keepAlive = (): void => void channelOf(exchange.ctx.req).setTimeout(settings.idleTimeout)
  const stored = await uploads.allOrNothing(exchange.sender(), fill, keepAlive)
  const files = stored.map((upload) => ({
    ...recordFor(exchange.caller, upload, settings),
    url: exchange.fileUrl(upload.id),
  }))
  if (files[0]) exchange.ctx.set('location', files[0].url)
  exchange.fileId = files.at(-1)?.id
  return files
}
