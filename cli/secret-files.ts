/** Secrets come from files, since a command line is shown to every user of the machine. */
import { readFile } from 'node:fs/promises'
import { buffer } from 'node:stream/consumers'
import { explainLocal, UsageError } from '../client/errors.js'
import { messageOf, quoted } from '../protocol/text.js'

/** A handler for `catch`, which names the option whose file could not be read. */
export function unreadable(flag: string, path: string): (error: unknown) => never {
  return (error) => {
    throw new UsageError(`${flag}: ${messageOf(explainLocal(error, 'read', path))}`)
  }
}

/** `-` is standard input. */
function readBytes(flag: string, path: string): Promise<Buffer> {
  return (path === '-' ? buffer(process.stdin) : readFile(path)).catch(unreadable(flag, path))
}

/** PowerShell's `>` writes UTF-16, and starts it with a byte order mark, as Notepad may UTF-8. The mark is dropped. */
function decode(bytes: Buffer, isStrict: boolean): string {
  const mark = bytes.toString('hex', 0, 2)
  if (mark === 'feff' && bytes.length % 2 === 0) return decode(Buffer.from(bytes).swap16(), isStrict)
  return new TextDecoder(mark === 'fffe' ? 'utf-16le' : 'utf-8', { fatal: isStrict }).decode(bytes)
}

/** For keys and tokens, which are ASCII. Their comments may be in any encoding. */
export async function readOptionFile(flag: string, path: string): Promise<string> {
  // UTF-16 without its mark has a zero beside each letter.
  return decode(await readBytes(flag, path), false).replaceAll('\0', '')
}

/** A password or passphrase. A byte that was misread would make it another secret, so such a file is refused. */
export async function readFirstLine(flag: string, path: string | undefined): Promise<string | undefined> {
  if (path === undefined) return undefined
  const bytes = await readBytes(flag, path)
  const isWide = /^(fffe|feff)/.test(bytes.toString('hex', 0, 2))
  const refusal = (encoding: string): UsageError =>
    new UsageError(
      `${flag}: ${quoted(path)} is not UTF-8 text, and looks like ${encoding}. Save it as UTF-8. ` +
        'If an earlier Longhaul has used this file, see docs/upgrading.md first.',
    )
  let text: string
  try {
    text = decode(isWide ? bytes : bytes.subarray(0, bytes.indexOf('\n') + 1 || undefined), true)
  } catch {
    throw refusal(isWide ? 'broken UTF-16' : 'Windows-1251, Windows-1252 or another code page')
  }
  const [line = ''] = text.split(/\r?\n/)
  if (line.trim() === '') throw new UsageError(`${flag}: the first line of ${quoted(path)} is empty.`)
  if (line.includes('\0') || (!isWide && bytes[bytes.indexOf('\n') + 1] === 0))
    throw refusal('UTF-16 without its byte order mark, or UTF-32')
  return line
}

/** The same for a secret that is being set, which must be one that somebody could type again. */
export async function readNewSecret(flag: string, path: string | undefined): Promise<string | undefined> {
  const line = await readFirstLine(flag, path)
  if (line === undefined) return undefined
  const refusal = (fault: string): UsageError =>
    new UsageError(`${flag}: ${quoted(path as string)} ${fault}.`)
  if (line.includes('\r')) throw refusal('has CR line ends. Save it with LF or CR LF')
  // In UTF-16 every second byte of a Cyrillic or Greek word is a control character.
  if (line.replace(/\P{Cc}|\t/gu, '').length >= Math.max(2, line.length / 4))
    throw refusal('looks like UTF-16 without its byte order mark. Save it as UTF-8')
  return line
}

/** Each is a public key, or a file of them. Other kinds of key are passed on, to be refused without being repeated. */
export async function readRecipients(given: string[] | undefined): Promise<string[] | undefined> {
  const read = async (text: string): Promise<string> =>
    /^(age1[a-z0-9]+|ssh-\S+ .*)$|AGE-(SECRET-KEY|PLUGIN)-/.test(text.trim())
      ? text
      : readOptionFile('--encrypt-to', text)
  return given && Promise.all(given.map(read))
}

export async function readIdentities(paths: string[] | undefined): Promise<string[] | undefined> {
  if (paths?.some((path) => path.includes('AGE-SECRET-KEY')))
    throw new UsageError(
      '--identity takes a file, not the key itself, which every user of this machine could see.',
    )
  return paths && Promise.all(paths.map((path) => readOptionFile('--identity', path)))
}
