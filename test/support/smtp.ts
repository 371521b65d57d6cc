import { text } from 'node:stream/consumers'
import { SMTPServer } from 'smtp-server'
import { onTestFinished } from 'vitest'
import { certificate } from './peers'
import { freePort } from './processes'

const PASSWORD = 'p@ss/word'

/** Undoes RFC 2047's "Q" encoding. */
const decoded = (header) =>
  header.replaceAll(/=\?UTF-8\?Q\?(.*?)\?= ?/g, (_all, word) =>
    decodeURIComponent(word.replaceAll('_', ' ').replaceAll('=', '%')),
  )

/** A mail server that takes nothing without STARTTLS and its password. `args` and `env` point a server at it. */
export async function mailServer(options = {}) {
  const [{ cert, key, certPath }, port] = [await certificate(), await freePort()]
  const seen = { mails: [], logins: [] }
  let server = null
  const start = () => {
    server = new SMTPServer({
      cert,
      key,
      disableReverseLookup: true,
      closeTimeout: 100,
      onAuth({ username, password }, { secure }, done) {
        seen.logins.push({ secure })
        done(username === 'longhaul' && password === PASSWORD ? null : new Error('Wrong password'), {
          user: username,
        })
      },
      onRcptTo: ({ address }, _session, done) =>
        done(address.startsWith('gone@') ? new Error('No such mailbox') : null),
      async onData(stream, { envelope }, done) {
        const [head, ...body] = (await text(stream)).split('\r\n\r\n')
        const headers = head
          .replace(/\r\n[ \t]/g, ' ')
          .split('\r\n')
          .map(decoded)
        const to = envelope.rcptTo.map(({ address }) => address)
        seen.mails.push({
          to,
          headers,
          body: body.join('\n\n').replaceAll('=\r\n', '').replaceAll('\r\n', '\n'),
        })
        done()
      },
      ...options,
    })
    server.on('error', () => {})
    return new Promise((resolve) => server.listen(port, '127.0.0.1', resolve))
  }
  const stop = () => new Promise((resolve) => server.close(resolve))
  await start()
  onTestFinished(stop)
  const url = `smtp://longhaul:${encodeURIComponent(PASSWORD)}@127.0.0.1:${port}`
  return {
    ...seen,
    start,
    stop,
    args: ['--mail-from', 'files@example.com'],
    env: { LONGHAUL_SMTP_URL: url, NODE_EXTRA_CA_CERTS: certPath },
  }
}
