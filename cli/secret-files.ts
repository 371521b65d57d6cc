/** Secrets come from files, since a command line is shown to every user of the machine. */
import { readFile } from 'node:fs/promises'
import { text } from 'node:stream/consumers'
import { explainLocal, UsageError } from '../client/errors.js'
import { messageOf, quoted } from '../protocol/text.js'

/** A handler for `catch`, which names the option whose file could not be read. */
export function unreadable(flag: string, path: string): (error: unknown) => never {
  return (error) => {
    throw new UsageError(`${flag}: ${messageOf(explainLocal(error, 'read', path))}`)
  }
}

/** `-` is standard input. */
export async function readOptionFile(flag: string, path: string): Promise<string> {
  const content = await (path === '-' ? text(process.stdin) : readFile(path, 'utf8')).catch(
    unreadable(flag, path),
  )
  // Notepad starts a file with a byte order mark.
  return content.replace(/^\ufeff/, '')
}

export async function readFirstLine(flag: string, path: string | undefined): Promise<string | undefined> {
  if (path === undefined) return undefined
  const [line = ''] = (await readOptionFile(flag, path)).split(/\r?\n/)
  if (line.trim() === '') throw new UsageError(`${flag}: the first line of ${quoted(path)} is empty.`)
  if (line.includes('\0'))
    throw new UsageError(`${flag}: ${quoted(path)} is not UTF-8 text. Save it as that.`)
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
