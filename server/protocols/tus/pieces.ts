/** Our own extension of PATCH. It has `Longhaul-Piece` in place of `Upload-Offset`, so no other server takes it for an append. */
import { Problem } from '../../../protocol/problems.js'
import { HEADER } from '../../../protocol/wire.js'
import type { Upload } from '../../../storage/upload.js'
import type { Exchange } from '../../http/exchange.js'
import { countIn, headerText } from '../../http/parameters.js'
import { sendJson, startTiming } from '../../http/respond.js'
import type { Services } from '../../services.js'
import { checkVersion, withUploadBody } from './headers.js'

export function isPiece({ ctx }: Exchange): boolean {
  return headerText(ctx, HEADER.piece) !== undefined
}

export async function receivePiece(
  exchange: Exchange,
  { pieces, shares, store }: Services,
  seen: Upload,
): Promise<void> {
  const { ctx } = exchange
  checkVersion(ctx)
  // A proxy may send the body on without its length, so the header has both ends.
  const [start, end] = (/^(\d{1,15})-(\d{1,15})$/.exec(ctx.get(HEADER.piece)) ?? []).slice(1).map(Number)
  if (start === undefined || end === undefined || end < start)
    throw new Problem(
      'bad_request',
      'Longhaul-Piece must be START-END: where the piece begins, and where the next would.',
    )
  if (start === end) return sendJson(ctx, await pieces.report(seen, start))
  const length = end - start
  const tellTiming = startTiming(ctx)
  let receivedAt: number | undefined
  ctx.req.once('end', () => {
    receivedAt = performance.now()
  })
  const given = countIn(headerText(ctx, HEADER.packed) ?? headerText(ctx, 'content-length'), 'The length')
  if ((given ?? length) !== length || !ctx.get(HEADER.blockSums))
    throw new Problem(
      'bad_request',
      'A piece needs Longhaul-Block-Checksums, and the length that Longhaul-Piece gives.',
    )
  const state = await shares.admit(exchange, () =>
    withUploadBody(exchange, store, { start, length }, (body) =>
      pieces.receive(exchange.sender(), seen, start, { ...body, length }),
    ),
  )
  tellTiming(receivedAt)
  sendJson(ctx, state)
}
