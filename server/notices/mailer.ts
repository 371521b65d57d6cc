/** The operator's mail server. */
import { createTransport } from 'nodemailer'
import { onAbort } from '../../platform/concurrency.js'

const TIMEOUT = 15_000

export interface Mail {
  /** The same for each attempt, so that a mailbox can tell a repeat. */
  id: string
  to: string
  subject: string
  text: string
}

/** The server has refused this very mail for good. */
export class Undeliverable extends Error {}

export class Mailer {
  readonly #transport: ReturnType<typeof createTransport>
  readonly #from: { name: string; address: string }

  constructor(smtpUrl: string, from: { name: string; address: string }) {
    const { protocol, hostname, port, username, password } = new URL(smtpUrl)
    const secure = protocol === 'smtps:'
    this.#from = from
    this.#transport = createTransport({
      host: hostname.replace(/^\[|\]$/g, ''),
      port: Number(port) || (secure ? 465 : username ? 587 : 25),
      secure,
      // A password never travels in the clear.
      requireTLS: !secure && username !== '',
      auth: username ? { user: decodeURIComponent(username), pass: decodeURIComponent(password) } : undefined,
      connectionTimeout: TIMEOUT,
      greetingTimeout: TIMEOUT,
      socketTimeout: TIMEOUT,
    })
  }

  send({ id, to, subject, text }: Mail, closing: AbortSignal): Promise<void> {
    const sending = this.#transport.sendMail({
      from: this.#from,
      to: { name: '', address: to },
      subject,
      text,
      messageId: `<${id}@${this.#from.address.split('@').at(-1)}>`,
      // RFC 3834: no out-of-office reply is wanted.
      headers: { 'auto-submitted': 'auto-generated' },
    })
    return new Promise((resolve, reject) => {
      const unlink = onAbort(closing, () => reject(closing.reason))
      sending
        .then(
          () => resolve(),
          (error: unknown) => reject(explain(error)),
        )
        .finally(unlink)
    })
  }
}

/** A wrong password or a relay's rule is the operator's to mend, and the mail waits for that. Only an unknown mailbox is final. */
function explain(error: unknown): unknown {
  const { command, response = '' } = error as { command?: string; response?: string }
  const isNoMailbox =
    command === 'RCPT TO' && /^55[013](?![ -]5\.7\.)/.test(response) && !/relay/i.test(response)
  return isNoMailbox ? new Undeliverable(response) : error
}
