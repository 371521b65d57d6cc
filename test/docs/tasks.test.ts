/** Runs the manual's task pages as they are printed, with loopback addresses and a temporary /srv. */

import { cp, mkdir, readdir, readFile, symlink, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { accepts } from '../../dist/devtools/sandbox.js'
import { MiB, noise, tempDir } from '../support/files'
import { bearer, send } from '../support/http'
import { CLIENT, signInAs, startProvider, verified } from '../support/oidc'
import { BIN, freePort, needs, ROOT, run, start, until } from '../support/processes'
import { ok, startServer } from '../support/server'
import { makeTree } from '../support/trees'

const FILM = noise(2 * MiB)

/** A reader's machine: the command on its PATH, the packages, and something to send. */
async function machine() {
  const [home, tree] = [await tempDir(), await makeTree({ 'a.txt': 5, 'day 1/clip.mov': 2 * MiB })]
  for (const folder of ['shoot', 'projects', 'srv/sets/survey'])
    await cp(tree, join(home, folder), { recursive: true })
  await writeFile(join(home, 'film.mov'), FILM)
  for (const folder of ['bin', 'node_modules']) await mkdir(join(home, folder))
  await writeFile(join(home, 'bin/longhaul'), `#!/bin/sh\nexec '${process.execPath}' '${BIN}' "$@"\n`, {
    mode: 0o755,
  })
  await symlink(ROOT, join(home, 'node_modules/longhaul'))
  for (const name of ['koa', 'tus-js-client'])
    await symlink(join(ROOT, 'node_modules', name), join(home, 'node_modules', name))
  const expectCopy = async (folder) => ok(await run('diff', ['-r', tree, join(home, folder)]))
  return { home, expectCopy }
}

/** `port` is the server's, and `front` where files.example.com leads. `daemons` are the processes that it leaves running. */
async function follow(page, home, { port, front = port, token = '', issuer = '', approve = undefined }) {
  const text = (await readFile(join(ROOT, `docs/tasks/${page}.md`), 'utf8'))
    .replaceAll('https://files.example.com', `http://127.0.0.1:${front}`)
    .replace('\tservers {', 'admin off\nauto_https off\n$&')
    .replace('files.example.com {', `http://127.0.0.1:${front} {\nbind 127.0.0.1`)
    .replaceAll(/\b(1080|3000)\b/g, port)
    .replace('https://id.example.com --oidc-client-id longhaul', `${issuer} --oidc-client-id ${CLIENT.id}`)
    .replaceAll('/srv/', `${home}/srv/`)
    .replaceAll('2031-01-28', new Date().toLocaleDateString('sv'))
  const env = {
    PATH: `${home}/bin:${process.env.PATH}`,
    LONGHAUL_PORT: port,
    LONGHAUL_SERVER: '',
    LONGHAUL_CONFIG_DIR: join(home, 'config'),
    LONGHAUL_STATE_DIR: join(home, 'state'),
    XDG_CONFIG_HOME: join(home, 'config'),
    XDG_DATA_HOME: join(home, 'state'),
  }
  const [printed, daemons] = [{ token, link: '' }, []]
  for (const [, language, block] of text.matchAll(/^```(\w+)\n(.*?)\n```$/gms)) {
    if (language !== 'sh' && language !== 'crontab') {
      await writeFile(join(home, /^\S+ (\S+)/.exec(block)[1]), block)
      continue
    }
    for (const line of block.split('\n')) {
      const command = line.replace(/^([\d*]+ ){5}/, '').replace('LINK', printed.link)
      const input = approve ? 'open' : printed.token
      const running = start('sh', ['-c', `exec env ${command}`], { cwd: home, env, input })
      if (command.startsWith('longhaul login'))
        await approve?.(await until(() => /code {2}(\S+)/.exec(running.stderr)?.[1]))
      if (/^((LONGHAUL_.*)?longhaul serve|caddy run|node server)/.test(command)) {
        await until(
          async () => running.code !== undefined || (await accepts(command === 'caddy run' ? front : port)),
        )
        expect(running.code, running.stderr).toBeUndefined()
        daemons.push(running)
        continue
      }
      const { stdout } = ok(await running.done)
      if (/^longhaul (share|invite)/.test(command)) printed.link = stdout.trim()
      if (/^longhaul token create/.test(command)) printed.token = stdout.trim()
    }
  }
  return { ...printed, daemons }
}

/** For the pages that take a server for granted. */
async function followAsAlice(page) {
  const [server, reader] = [await startServer([], { users: { alice: [] } }), await machine()]
  const token = server.tokens.alice
  await follow(page, reader.home, { port: server.port, token })
  return { ...reader, files: await server.files(token) }
}

const TASKS = {
  async 'send-a-folder'(page) {
    const { expectCopy, files } = await followAsAlice(page)
    await expectCopy('received')
    expect(files).toEqual([])
  },
  async 'send-across-an-ocean'(page) {
    await (await followAsAlice(page)).expectCopy('received')
  },
  async 'receive-files'(page) {
    await (await followAsAlice(page)).expectCopy('incoming/shoot')
  },
  async 'nightly-backup'(page) {
    const { expectCopy, files } = await followAsAlice(page)
    for (const folder of ['restored', 'tuesday']) await expectCopy(folder)
    expect(files).toHaveLength(2)
  },
  async 'publish-a-data-set'(page, context) {
    for (const command of ['curl', 'unzip']) needs(context, command)
    const { home, expectCopy } = await machine()
    const token = ok(
      await run(process.execPath, [BIN, 'token', 'create', 'alice', '--dir', join(home, 'srv/files')]),
    ).stdout
    await follow(page, home, { port: await freePort(), token })
    await expectCopy('survey')
    ok(await run('unzip', ['survey.zip', '-d', 'unzipped'], { cwd: home }))
    await expectCopy('unzipped/survey')
  },
  async 'put-it-on-the-internet'(page, context) {
    for (const command of ['curl', 'caddy']) needs(context, command)
    const [{ home }, port, front] = [await machine(), await freePort(), await freePort()]
    const { token } = await follow(page, home, { port, front })
    const stored = await fetch(`http://127.0.0.1:${front}/files/film.mov`, { headers: bearer(token) })
    expect(FILM.equals(Buffer.from(await stored.arrayBuffer()))).toBe(true)
  },
  async 'set-it-up-for-a-team'(page) {
    const [{ home }, port] = [await machine(), await freePort()]
    const url = `http://127.0.0.1:${port}`
    const provider = await startProvider({ ann: verified('ann@example.com', { groups: ['it'] }) })
    provider.trust(url)
    await writeFile(join(home, 'client-secret.txt'), `${CLIENT.secret}\n`)
    const approve = async (code) =>
      send('POST', `${url}/api/access/logins/${code}`, (await signInAs({ url }, 'ann')).headers)
    await follow(page, home, { port, issuer: provider.url, approve })
    const { json } = await send('GET', `${url}/api/access/people`, (await signInAs({ url }, 'ann')).headers)
    expect(json.people).toMatchObject([
      { user: 'ann@example.com', admin: true, quota: 500 * 2 ** 30 },
      { user: 'render-farm', disabled: true, quota: 5 * 2 ** 40 },
    ])
  },
  async 'add-uploads-to-an-app'(page) {
    const { home } = await machine()
    const { daemons } = await follow(page, home, { port: await freePort() })
    expect(daemons[0].stdout).toBe('alice sent film.mov\n')
    expect(FILM.equals(await readFile(join(home, 'copy.mov')))).toBe(true)
  },
}

test.for(await readdir(join(ROOT, 'docs/tasks')))('%s runs as printed', (name, context) => {
  const page = name.replace('.md', '')
  return TASKS[page](page, context)
})
