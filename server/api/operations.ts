import { unavailable } from '../../protocol/problems.js'
import type { Exchange } from '../http/exchange.js'
import { sendJson } from '../http/respond.js'
import type { Services } from '../services.js'

export async function showHealth({ ctx }: Exchange, { health }: Services): Promise<void> {
  await health.check().catch((error: unknown) => {
    throw unavailable('The storage cannot be used right now.', error)
  })
  sendJson(ctx, { status: 'ok' })
}

/** For timing the round trip, so it touches nothing. */
export function answerPing({ ctx }: Exchange): void {
  ctx.set('cache-control', 'no-store')
  ctx.status = 204
}

export async function showMetrics({ ctx }: Exchange, { metrics }: Services): Promise<void> {
  const { type, text } = await metrics.render()
  ctx.set({ 'content-type': type, 'cache-control': 'no-store' })
  ctx.body = text
}
