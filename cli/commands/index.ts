import { UsageError } from '../../client/errors.js'
import { quoted } from '../../protocol/text.js'
import { type CommandSpec, defineCommand } from '../command.js'
import { bashScript, SHELLS, zshScript } from '../completion.js'
import { downloadCommand } from './download.js'
import { hooksSecretCommand } from './hooks-secret.js'
import { infoCommand } from './info.js'
import { linkCommands } from './links.js'
import { loginCommands } from './login.js'
import { lsCommand } from './ls.js'
import { peopleCommands } from './people.js'
import { profileCommand } from './profile.js'
import { rmCommand } from './rm.js'
import { serveCommand } from './serve.js'
import { tokenCommands } from './token.js'
import { uploadCommand } from './upload.js'
import { verifyCommand } from './verify.js'

const completionCommand = defineCommand({
  name: 'completion',
  operands: '<shell>',
  about: 'Print the script that completes commands and options in bash or zsh',
  options: {},
  examples: ['source <(longhaul completion bash)', 'longhaul completion zsh > "$fpath[1]/_longhaul"'],
  async run({ operands: [shell = ''] }): Promise<void> {
    if (!SHELLS.some((known) => known === shell))
      throw new UsageError(`The shell must be ${SHELLS.join(' or ')}, not ${quoted(shell)}.`)
    process.stdout.write(`${(shell === 'bash' ? bashScript : zshScript)(COMMANDS, GROUPS)}\n`)
  },
})

export const COMMANDS: readonly CommandSpec[] = [
  serveCommand,
  uploadCommand,
  downloadCommand,
  lsCommand,
  infoCommand,
  rmCommand,
  verifyCommand,
  ...linkCommands,
  ...loginCommands,
  profileCommand,
  ...tokenCommands,
  ...peopleCommands,
  hooksSecretCommand,
  completionCommand,
]

/** What the first word of a two-word command is for. */
export const GROUPS: Record<string, string> = {
  link: 'List, show, extend and revoke share and invitation links',
  token: "Manage tokens and people, on the server's machine or with --server",
}
