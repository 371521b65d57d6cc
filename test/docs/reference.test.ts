import { access, readdir, readFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { CLIENT_OPTIONS, TRANSFER_OPTIONS } from '../../dist/cli/client-options.js'
import { COMMANDS } from '../../dist/cli/commands/index.js'
import { usageOf, variableOf } from '../../dist/cli/options.js'
import { HEADER } from '../../dist/protocol/wire.js'
import { ROUTES } from '../../dist/server/routes.js'
import { ROOT } from '../support/processes'

const read = (path) => readFile(join(ROOT, path), 'utf8')

function optionTable(options) {
  const code = (text) => (text ? `\`${text}\`` : '')
  const rows = options.map(
    ([name, spec]) =>
      `| ${code(usageOf(name, spec))} | ${spec.about} | ${spec.standard ?? ''} | ${code(variableOf(name, spec))} |`,
  )
  return rows.length > 0
    ? ['| Option | Meaning | Default | Variable |', '|---|---|---|---|', ...rows].join('\n')
    : ''
}

function commandSection({ name, operands = '', about, options, examples }) {
  const shared = options.connections ? TRANSFER_OPTIONS : options.server ? CLIENT_OPTIONS : {}
  const own = Object.entries(options).filter(([option, spec]) => shared[option] !== spec)
  const also = options.connections
    ? 'the transfer and client options'
    : options.server && 'the client options'
  return [
    `## ${name}`,
    `\`${`longhaul ${name} ${operands}`.trim()}\``,
    `${about}.${also ? ` It takes ${also}.` : ''}`,
    optionTable(own),
    ['```sh', ...examples, '```'].join('\n'),
  ]
}

// After changing an option, `npx vitest run test/docs/reference --update` writes the page again.
test('the command reference follows from the option tables', async () => {
  const blocks = [
    '# Command reference',
    'Generated from the tables that also give `--help`. A flag wins over its variable. [The command line](command-line.md) explains how to use them.',
    ...COMMANDS.flatMap(commandSection),
    '## Client options',
    optionTable(Object.entries(CLIENT_OPTIONS)),
    '## Transfer options',
    optionTable(Object.entries(TRANSFER_OPTIONS).filter(([name]) => !(name in CLIENT_OPTIONS))),
  ]
  await expect(`${blocks.filter(Boolean).join('\n\n')}\n`).toMatchFileSnapshot(
    '../../docs/command-reference.md',
  )
})

test('the HTTP page names every route, header and problem code', async () => {
  const page = (await read('docs/http-api.md')).toLowerCase()
  const codes = [...(await read('protocol/problems.ts')).matchAll(/^ {2}(\w+): \d{3},$/gm)].map(
    ([, code]) => code,
  )
  const names = [
    ...ROUTES.map(({ method, path }) => `${method} ${path.replace('*', ':')}`),
    ...Object.values(HEADER),
    ...codes,
  ]
  expect(codes).toContain('not_found')
  expect(names.filter((name) => !page.includes(`\`${name.toLowerCase()}\``))).toEqual([])
})

test('every link between pages leads somewhere', async () => {
  const pages = [
    'README.md',
    ...(await readdir(join(ROOT, 'docs'), { recursive: true }))
      .filter((name) => name.endsWith('.md'))
      .map((name) => `docs/${name}`),
  ]
  for (const page of pages) {
    for (const [, target] of (await read(page)).matchAll(/\]\((?!http|#)([^)#]+)/g)) {
      await expect(access(join(ROOT, dirname(page), target)), `${target} in ${page}`).resolves.toBeUndefined()
    }
  }
})
