/** What a sender says of their submission, and what its owner asks of it. */
import type { SubmissionRecord } from '../../protocol/handover.js'
import { Problem } from '../../protocol/problems.js'
import { LIMITS } from '../../protocol/wire.js'
import { type Caller, isAdmin } from '../access/caller.js'
import type { Link } from '../access/links.js'
import type { Exchange } from '../http/exchange.js'
import { readJson, wholeNumberIn } from '../http/parameters.js'
import { sendJson } from '../http/respond.js'
import { invitationOf } from '../invitations/submissions.js'
import type { Services } from '../services.js'
import { textIn } from './link-terms.js'

export async function announceSubmission(
  { ctx, caller }: Exchange,
  { submissions }: Services,
): Promise<void> {
  const [link, id] = submissionIn(caller)
  const body = await readJson(ctx)
  await submissions.announce(link, id, {
    from: textIn(body, 'from', LIMITS.personName)?.replace(/\s+/g, ' ') || undefined,
    message: textIn(body, 'message', LIMITS.linkMessage) || undefined,
    announced: {
      files: wholeNumberIn(body, 'files'),
      size: body.size === null ? null : wholeNumberIn(body, 'size'),
    },
  })
  ctx.status = 204
}

export async function finishSubmission({ ctx, caller }: Exchange, { submissions }: Services): Promise<void> {
  const { received } = await submissions.finish(...submissionIn(caller))
  sendJson(ctx, { received })
}

export async function showSubmission(
  { ctx, caller, parameter }: Exchange,
  services: Services,
): Promise<void> {
  sendJson(ctx, await submissionFor(caller, services, parameter))
}

/** Somebody else's is answered exactly like one that does not exist. */
export async function submissionFor(
  caller: Caller,
  { gate, submissions }: Services,
  id: string,
): Promise<SubmissionRecord> {
  const link = await gate.links.get(invitationOf(id))
  const isOwn = link?.kind === 'invite' && (isAdmin(caller) || link.owner === caller.user)
  const submission = isOwn && (await submissions.find(link, id))
  if (submission) return submission
  throw new Problem(
    'not_found',
    'There is no such submission. Its invitation may have been revoked; its files are still under their names.',
  )
}

function submissionIn({ link, submission }: Caller): [Link, string] {
  if (link && submission) return [link, submission]
  throw new Problem('bad_request', 'This needs an invitation, and the header Longhaul-Submission.')
}
