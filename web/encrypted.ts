import { isEncrypted } from '../protocol/age.js'
import { element } from './dom.js'

/** The page has no keys, so it can only say how to open such a file. A name never goes into the commands: they are for pasting. */
export function encryptionNote(name: string): HTMLElement | undefined {
  if (!isEncrypted(name)) return undefined
  return element(
    'details',
    { class: 'facts' },
    element('summary', {}, 'Encrypted. How to open it'),
    'You need its key or its passphrase, and the free program age. Download the file, and run ',
    element('code', {}, 'age --decrypt -i key.txt -o FILE FILE.age'),
    ', without -i for a passphrase. Or do both at once, with ',
    element('code', {}, 'longhaul download ADDRESS --identity key.txt'),
    '.',
  )
}
