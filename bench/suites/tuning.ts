/** What each trick in `platform/tuning/` gains: the built command against copies of it that lack one. */
import { cp, readdir, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { startLonghaul } from '../../devtools/longhaul.js'
import { type Bench, GiB, remove } from '../context.js'
import { beside, insist, peakMemory, runNode, type Sample, stopwatch } from '../measure.js'
import { table } from '../report.js'

/** The built file, the text to take out, and what to put there. */
const WITHOUT: Record<string, [file: string, text: string | RegExp, instead: string] | undefined> = {
  'Nothing left out': undefined,
  'Direct writes': ['direct-io.js', /process\.platform !== .linux.(?=.*inUse)/, 'true'],
  'Freeing chunks': ['free-chunks.js', /WORTH_FREEING = /, 'WORTH_FREEING = Infinity * '],
  'A heap that grows only when busy': ['v8-flags.cjs', /^\s+growOnlyWhenBusy\(\);/m, ''],
  'No optimising of WebAssembly': ['v8-flags.cjs', /.*--liftoff-only.*/, ''],
  'Less inlining': ['v8-flags.cjs', /.*--max-inlined.*/, ''],
  'A larger thread pool': ['thread-pool.cjs', /process\.env\.UV.*/, ''],
  "Loading only undici's agent": ['undici.cjs', /require\(.undici\/lib.*?\)/, "require('undici').Agent"],
}

async function commandWithout(bench: Bench, change: (typeof WITHOUT)[string]): Promise<string> {
  const root = await bench.sandbox.folder(bench.folder)
  await cp(beside('..'), join(root, 'dist'), { recursive: true })
  await cp(beside('../../package.json'), join(root, 'package.json'))
  await symlink(beside('../../node_modules'), join(root, 'node_modules'))
  if (change) {
    const [file, text, instead] = change
    // The command and its server have copies of their own, each under a comment with the module's path.
    const bundles = (await readdir(join(root, 'dist/cli/server'))).map((name) => `cli/server/${name}`)
    const module = `platform/tuning/${file}`
    for (const name of [module, 'cli/bundle.cjs', ...bundles]) {
      const path = join(root, 'dist', name)
      const code = await readFile(path, 'utf8')
      if (name !== module && !code.includes(`// dist/${module}`)) continue
      insist(code.search(text) >= 0, true, `The presence of ${text} in ${name}`)
      await writeFile(path, code.replace(text, instead))
    }
  }
  return join(root, 'dist/cli/bin.cjs')
}

export async function tuning(bench: Bench): Promise<void> {
  const source = await bench.source(GiB)
  const copy = join(bench.folder, 'copy')
  const contenders: Record<string, () => Promise<Sample>> = {}
  for (const [name, change] of Object.entries(WITHOUT)) {
    const bin = await commandWithout(bench, change)
    contenders[name] = async () => {
      const server = await startLonghaul(
        bench.sandbox,
        ['--dir', await bench.sandbox.folder(bench.folder)],
        undefined,
        bin,
      )
      const run = (...args: string[]): ReturnType<typeof runNode> =>
        runNode(bin, [...args, '--server', server.url, '--json'])
      const read = await stopwatch(server)
      const up = await run('upload', source.path)
      const { id } = JSON.parse(up.stdout)
      const down = await run('download', id, '-o', copy)
      const { seconds, serverCpu, clientCpu } = await read()
      insist(JSON.parse(down.stdout).sha256, source.sha256, 'The SHA-256')
      const memory = await peakMemory(server)
      await Promise.all([rm(copy), remove(server, id)])
      await server.stop()
      return { seconds, cpu: serverCpu + clientCpu, memory, up: up.memory, down: down.memory }
    }
  }
  table(
    '1 GiB up and down, with one trick left out',
    ['Left out', 'Time, s', 'CPU of both, s', 'Server, MiB', '`upload`, MiB', '`download`, MiB'],
    Object.entries(await bench.contest(contenders)).map(([name, figures]) => [
      name,
      ...Object.values(figures),
    ]),
  )
}
