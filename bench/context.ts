import { createCipheriv, createHash } from 'node:crypto'
import { mkdir, open, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { BIN, type Started, startLonghaul } from '../devtools/longhaul.js'
import { startNginx } from '../devtools/nginx.js'
import { accepts, output, type Sandbox, unusedPort } from '../devtools/sandbox.js'
import { MiB } from '../protocol/wire.js'
import { beside, insist, quantile, runNode, type Sample } from './measure.js'

export const GiB: number = 1024 * MiB

export interface Source {
  path: string
  size: number
  sha256: string
  /** Sending less than all of it is what is being measured. */
  maySave?: true
}

export interface Server extends Started {
  dir: string
}

type Results<Contenders extends Record<string, () => Promise<Sample>>> = {
  [Name in keyof Contenders]: Awaited<ReturnType<Contenders[Name]>>
}

/** What a suite works with. Everything that it starts or writes is gone when it ends. */
export class Bench {
  constructor(
    readonly sandbox: Sandbox,
    readonly folder: string,
    private readonly runs: number,
  ) {}

  /** Runs the contenders in turn, several times over, and returns the median of each figure. */
  async contest<Contenders extends Record<string, () => Promise<Sample>>>(
    contenders: Contenders,
  ): Promise<Results<Contenders>> {
    const rounds: Record<string, Sample>[] = []
    for (let run = 0; run < this.runs; run++) {
      const round: Record<string, Sample> = {}
      for (const [name, contender] of Object.entries(contenders)) {
        await this.flush()
        round[name] = await contender()
      }
      rounds.push(round)
    }
    if (process.env.BENCH_SAMPLES) console.error(rounds)
    const medians = (runs: Sample[]): Sample =>
      Object.fromEntries(
        Object.keys(runs[0] ?? {}).map((key) => [
          key,
          quantile(
            runs.map((run) => run[key] as number),
            0.5,
          ),
        ]),
      )
    return Object.fromEntries(
      Object.keys(contenders).map((name) => [name, medians(rounds.map((round) => round[name] as Sample))]),
    ) as Results<Contenders>
  }

  async flush(): Promise<void> {
    await output('sync', ['--file-system', this.folder])
  }

  /** A file of noise, which no layer can compress. */
  async source(size: number): Promise<Source> {
    const path = join(this.folder, `source-${size}`)
    const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16))
    const hash = createHash('sha256')
    const zeros = Buffer.alloc(MiB)
    const file = await open(path, 'w')
    for (let written = 0; written < size; written += MiB) {
      const chunk = noise.update(zeros.subarray(0, size - written))
      hash.update(chunk)
      await file.writeFile(chunk)
    }
    await file.close()
    return { path, size, sha256: hash.digest('hex') }
  }

  async longhaul(given?: string, port?: number, options: string[] = []): Promise<Server> {
    const dir = given ?? (await this.sandbox.folder(this.folder))
    return { ...(await startLonghaul(this.sandbox, ['--dir', dir, ...options], port)), dir }
  }

  async stock(): Promise<Server> {
    const dir = await this.sandbox.folder(this.folder)
    const port = await unusedPort()
    const daemon = this.sandbox.daemon(process.execPath, [beside('peers/stock-server.js'), dir, String(port)])
    await daemon.until(() => accepts(port))
    return { ...daemon, dir, port, url: `http://127.0.0.1:${port}` }
  }

  async nginx(): Promise<Server> {
    const dir = await this.sandbox.folder(this.folder)
    const port = await unusedPort()
    // With its default request buffer, nginx writes an upload 8 KiB at a time.
    const directives = `root ${dir}; dav_methods PUT; client_max_body_size 0; client_body_buffer_size 1m;
      sendfile on; tcp_nopush on; keepalive_requests 1000000;`
    return {
      ...(await startNginx(this.sandbox, port, directives, '', this.folder)),
      dir,
      port,
      url: `http://127.0.0.1:${port}`,
    }
  }

  /** Runs a transfer with the built command, and insists that it ends verified and identical to `source`. */
  async transfer(
    source: Source,
    server: { url: string },
    args: string[],
    shell?: string,
  ): Promise<{ id: string; memory: number; resumedFrom: number }> {
    const { stdout, memory } = await runNode(BIN, [...args, '--server', server.url, '--json'], shell)
    const { id, sha256, verified, resumedFrom, bytesSaved = 0 } = JSON.parse(stdout)
    insist(verified && sha256, source.sha256, 'The SHA-256')
    insist(bytesSaved > MiB && !source.maySave, false, 'That a copy left by an earlier run was used')
    return { id, memory, resumedFrom }
  }
}

/** The same bytes for the same seed, which no layer can compress or find elsewhere. */
export function noise(size: number, seed: string): Buffer {
  return createCipheriv('aes-128-ctr', createHash('md5').update(seed).digest(), Buffer.alloc(16)).update(
    Buffer.alloc(size),
  )
}

export async function empty(dir: string): Promise<void> {
  await rm(dir, { recursive: true })
  await mkdir(dir)
}

export async function remove(server: { url: string }, id: string): Promise<void> {
  insist(
    (await fetch(`${server.url}/files/${id}`, { method: 'DELETE' })).status,
    204,
    'The status of a DELETE',
  )
}
