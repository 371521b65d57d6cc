/** Refusals that follow from an upload's state or size, whichever route meets it. */

import { Problem, readOnly } from '../../protocol/problems.js'
import { isPart, isReadOnly, nameOf, stateOf, type Upload } from '../../storage/upload.js'
import type { Caller } from '../access/caller.js'

export function checkUsable({ failure }: Upload): void {
  if (failure) throw new Problem(failure.code, failure.detail)
}

export function notFinished(upload: Upload): Problem {
  const detail = isPart(upload)
    ? 'This is one part of a file. Download the file that it is joined into.'
    : `The file is not finished: it is ${stateOf(upload)}, at ${upload.offset} bytes. "longhaul download" waits for the rest.`
  return new Problem('not_finished', detail, { headers: { 'retry-after': '1' } })
}

/** Protocols differ in the status that they give this. */
export class TooLong extends Problem {
  constructor(size: number) {
    super('too_large', `The body goes past the upload's length of ${size} bytes.`)
  }
}

export function offsetMismatch({ offset }: Upload, given: number | string): Problem {
  const detail = `The upload is at offset ${offset}, not ${given}. Go on from there.`
  return new Problem('offset_mismatch', detail, { headers: { 'upload-offset': String(offset) } })
}

export function wrongLength(): Problem {
  return new Problem(
    'bad_request',
    "An upload's length cannot be changed once set, and must fit the bytes that are sent.",
  )
}

export function checkAppendable(upload: Upload): void {
  if (isReadOnly(upload)) throw readOnly(nameOf(upload))
  if (upload.parts) throw new Problem('forbidden', 'A file that was joined from parts cannot be appended to.')
  checkUsable(upload)
}

export function checkRemovable(caller: Caller, upload: Upload): void {
  if (isReadOnly(upload)) throw readOnly(nameOf(upload))
  if (upload.joinedInto)
    throw new Problem('part_in_use', 'This part has been joined into a file. Delete that instead.')
  if (caller.link && stateOf(upload) === 'ready')
    throw new Problem('forbidden', 'The file has been delivered, and only its recipient can delete it.')
}
