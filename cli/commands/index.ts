import type { CommandSpec } from '../command.js'
import { downloadCommand } from './download.js'
import { hooksSecretCommand } from './hooks-secret.js'
import { infoCommand } from './info.js'
import { linkCommands } from './links.js'
import { lsCommand } from './ls.js'
import { rmCommand } from './rm.js'
import { serveCommand } from './serve.js'
import { tokenCommands } from './token.js'
import { uploadCommand } from './upload.js'
import { verifyCommand } from './verify.js'

export const COMMANDS: readonly CommandSpec[] = [
  serveCommand,
  uploadCommand,
  downloadCommand,
  lsCommand,
  infoCommand,
  rmCommand,
  verifyCommand,
  ...linkCommands,
  ...tokenCommands,
  hooksSecretCommand,
]

/** What the first word of a two-word command is for. */
export const GROUPS: Record<string, string> = {
  link: 'List, extend and revoke share and invitation links',
  token: "Create, list and revoke tokens, on the server's machine",
}
