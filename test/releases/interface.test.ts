/** Whatever a release offered to programs is still there: exports, types, commands, flags and routes. */
import { cp, mkdir, readdir, readFile, symlink, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { tempDir } from '../support/files'
import { ROOT, run } from '../support/processes'
import { TODAY, useRelease } from '../support/release'
import { ok } from '../support/server'
import { RELEASES } from './releases'

/** A project in which `longhaul` is `installed`. */
async function projectWith(installed) {
  const cwd = await tempDir()
  await mkdir(join(cwd, 'node_modules'))
  await symlink(installed.dir, join(cwd, 'node_modules/longhaul'))
  for (const name of ['@types', 'koa', 'csv-parse'])
    await symlink(`${installed.dir}/node_modules/${name}`, join(cwd, 'node_modules', name))
  await writeFile(join(cwd, 'package.json'), '{"type":"module"}')
  return cwd
}

async function compile(cwd, ...files) {
  const flags = ['--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node']
  const { code, stdout } = await run(`${ROOT}node_modules/.bin/tsc`, [...flags, ...files], { cwd })
  expect({ stdout, code }).toEqual({ stdout: '', code: 0 })
}

/** Every flag, short flag and variable in the help of every command, and of its subcommands. */
async function helpOf({ bin }, words = []) {
  const { stdout } = ok(await run(process.execPath, [bin, ...words, '--help']))
  const names = [...stdout.matchAll(/^ {2}(?:-\w, )?--[\w-]+|LONGHAUL_\w+/gm)].flatMap(([text]) =>
    text.trim().split(', '),
  )
  const found = names.map((name) => [...words, name].join(' '))
  for (const [, command] of (stdout.split('Commands:')[1]?.split('\n\n')[0] ?? '').matchAll(
    /^ {2}([\w-]+)/gm,
  ))
    if (command !== 'help') found.push(...(await helpOf({ bin }, [...words, command])))
  return found
}

describe.each(RELEASES)('written against %s', (commit) => {
  const release = useRelease(commit)

  test('a program compiles and prints the same', async () => {
    const outputs = []
    for (const installed of [release, TODAY]) {
      const cwd = await projectWith(installed)
      await cp(`${ROOT}test/releases/program.ts`, join(cwd, 'program.ts'))
      await compile(cwd, 'program.ts')
      outputs.push(ok(await run(process.execPath, ['program.js'], { cwd })).stdout)
    }
    expect(outputs[0]).toContain('finished hello.txt')
    expect(outputs[1]).toBe(outputs[0])
  })

  test('its examples compile, and each of its types fits where it did', async () => {
    const cwd = await projectWith(TODAY)
    await symlink(release.dir, join(cwd, 'node_modules/released'))
    await cp(`${release.dir}/examples`, cwd, { recursive: true })
    const examples = (await readdir(cwd)).filter((name) => name.endsWith('.ts'))
    // TypeScript takes two packages of one name and version for the same, and would then compare nothing.
    const versionOf = async (dir) => JSON.parse(await readFile(join(dir, 'package.json'), 'utf8')).version
    expect(await versionOf(ROOT)).not.toBe(await versionOf(release.dir))
    const lines = ['type Fits<A extends B, B> = A']
    for (const side of ['client', 'server']) {
      const read = (name) => readFile(`${release.dir}/dist/${side}/${name}.d.ts`, 'utf8').catch(() => '')
      const listed = [...(await read('index')).matchAll(/\{([^}]*)\}/g)].flatMap(([, names]) =>
        names.match(/\b[A-Z]\w+/g),
      )
      const declared = [...(await read('types')).matchAll(/^export (?:interface|type) (\w+)/gm)]
      lines.push(`import type * as old_${side} from 'released/${side}'`)
      lines.push(`import type * as new_${side} from 'longhaul/${side}'`)
      for (const name of new Set([...listed, ...declared.map(([, name]) => name)].filter(Boolean))) {
        const [then, now] = [`old_${side}.${name}`, `new_${side}.${name}`]
        // What a program hands in must still be taken, and what it is handed must still be what it expects.
        const isHandedIn = /Options$|^(UploadSource|Authorize|Identity|Logger)$/.test(name)
        const [from, to] = isHandedIn ? [then, now] : [now, then]
        // A class with private fields fits no other, so it is compared by its public ones.
        const publicly = name === 'Client' ? `Pick<${to}, keyof ${to}>` : to
        // An emitter with one more event fits no other either. `LonghaulEvents` is compared by itself.
        const target = ['Longhaul', 'RunningServer'].includes(name)
          ? `Omit<${to}, 'events'> & { events: { on: unknown } }`
          : publicly
        lines.push(`export type ${side}${name} = Fits<${from}, ${target}>`)
      }
    }
    expect(lines.length).toBeGreaterThan(35)
    await writeFile(join(cwd, 'types.ts'), lines.join('\n'))
    await compile(cwd, '--noEmit', 'types.ts', ...examples)
  })

  test('its exports, commands, flags, variables and routes are all there', async () => {
    const offered = async (version) => [
      ...Object.keys(await version.load('client/index.js')),
      ...Object.keys(await version.load('server/index.js')),
      ...(await version.load('server/routes.js')).ROUTES.map(({ method, path }) => `${method} ${path}`),
      ...(await helpOf(version)),
    ]
    const [then, now] = await Promise.all([offered(release), offered(TODAY)])
    expect(then).toEqual(expect.arrayContaining(['serve', 'PATCH /files/:id', 'token create --quota']))
    expect(then.filter((name) => !now.includes(name))).toEqual([])
  })
})
