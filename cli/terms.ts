import { flagOf } from './options.js'

/** Where the command's word does not follow from the library's. */
const OWN_WORDS: Record<string, string> = {
  output: '-o',
  ca: '--cacert',
  token: '--token, LONGHAUL_TOKEN or "longhaul login"',
  password: '--password-file',
  passphrase: '--passphrase-file',
  identities: '--identity',
  'createReadStream()': '"-o -"',
  'list()': '"longhaul ls"',
  'remove()': '"longhaul rm"',
  'removeFolder()': '"longhaul rm -r"',
  "asOf: 'all'": '--history',
}

export function commandTermFor(name: string): string {
  return OWN_WORDS[name] ?? flagOf(name)
}
