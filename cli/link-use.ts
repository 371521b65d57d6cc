/** A link's use, in words. */
import { outcomeOf, progressOf } from '../protocol/handover.js'
import type { LinkDetails, LinkRecord } from '../protocol/record.js'
import { formatSize, quoted } from '../protocol/text.js'
import { table } from './terminal.js'

export function useOf({
  kind,
  received = 0,
  maxSize,
  unfinished,
  downloadedAt,
  downloadStartedAt,
}: LinkRecord): string {
  if (kind === 'invite')
    return `${formatSize(received)} of ${formatSize(maxSize ?? 0)} received${unfinished ? `, ${unfinished} unfinished` : ''}`
  if (downloadedAt) return `last downloaded ${downloadedAt}`
  return downloadStartedAt ? `download begun ${downloadStartedAt}, not completed` : ''
}

export function endOf({ expiresAt }: LinkRecord): string {
  return `${Date.parse(expiresAt) > Date.now() ? 'until' : 'expired'} ${expiresAt}`
}

export function linesOf(link: LinkDetails): string[] {
  const { kind, into, folder, fileName, submissions = [], downloads = [], older } = link
  const what =
    kind === 'invite'
      ? `Invitation${into ? ` into ${quoted(into)}` : ''}`
      : `Share of ${(folder?.name ?? fileName) === undefined ? 'a deleted file' : quoted(folder?.name ?? fileName ?? '')}`
  const sent = submissions.flatMap((one) => [
    '',
    `${one.createdAt}  ${one.from ? quoted(one.from) : 'No name'}  ${progressOf(one)}`,
    ...(one.message?.split(/\r?\n/).map((line) => `  > ${line}`) ?? []),
    `  longhaul download submission:${one.id}`,
  ])
  const fetched = table(downloads.map((one) => [one.startedAt, one.address, outcomeOf(one), one.userAgent]))
  return [
    [what, endOf(link), link.hasPassword && 'with a password'].filter(Boolean).join(', '),
    link.url,
    useOf(link) || 'not downloaded yet',
    ...sent,
    ...(fetched.length > 0 ? ['', ...fetched] : []),
    ...(older ? ['', `and ${older} older`] : []),
  ]
}
