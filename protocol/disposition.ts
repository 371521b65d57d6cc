import { parse } from 'content-disposition-2'

/** The name in a `Content-Disposition` header, as Node hands it over. */
export function filenameIn(header = ''): string | undefined {
  let text = header
  try {
    // Headers are read as Latin-1, but many send a name in plain UTF-8, and browsers take it so.
    text = new TextDecoder('utf-8', { fatal: true }).decode(
      Uint8Array.from(header, (byte) => byte.charCodeAt(0)),
    )
  } catch {
    // Then it is Latin-1.
  }
  try {
    return parse(text).parameters.filename
  } catch {
    return undefined
  }
}
