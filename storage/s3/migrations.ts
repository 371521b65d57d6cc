/** The database's schema. A released step is never edited: a change is a new step. */
import { messageOf } from '../../protocol/text.js'
import { Database, lockFor, type Query } from './database.js'

const STEPS: readonly string[] = [
  `CREATE TABLE longhaul_uploads (
    id text COLLATE "C" PRIMARY KEY,
    stem text NOT NULL,
    record json NOT NULL,
    -- Who may write, and until when without renewing. Every takeover raises the epoch.
    epoch bigint NOT NULL DEFAULT 0,
    holder text,
    held_until timestamptz,
    reserved bigint NOT NULL DEFAULT 0,
    -- The rest follows from the record. Names are bytes, since text cannot hold NUL.
    name bytea NOT NULL,
    name_start bytea NOT NULL GENERATED ALWAYS AS (substring(name FOR 1024)) STORED,
    folded_name bytea NOT NULL,
    owner bytea,
    invitation text,
    room bigint NOT NULL,
    created_at bigint NOT NULL,
    active_at bigint NOT NULL,
    expiry text,
    chore text,
    needed_stems text[] NOT NULL
  );
  CREATE INDEX ON longhaul_uploads (name_start);
  CREATE INDEX ON longhaul_uploads (created_at, id);
  CREATE INDEX ON longhaul_uploads (owner, created_at, id);
  CREATE INDEX ON longhaul_uploads (invitation) WHERE invitation IS NOT NULL;
  CREATE INDEX ON longhaul_uploads (expiry, active_at);
  CREATE INDEX ON longhaul_uploads (chore) WHERE chore IS NOT NULL;

  CREATE TABLE longhaul_segments (
    stem text,
    start bigint,
    length integer NOT NULL,
    key text NOT NULL,
    object_size integer NOT NULL,
    PRIMARY KEY (stem, start)
  );
  CREATE TABLE longhaul_sums (stem text, first_block integer, sums bytea NOT NULL, PRIMARY KEY (stem, first_block));
  CREATE TABLE longhaul_trash (stem text, with_file boolean, due timestamptz NOT NULL, PRIMARY KEY (stem, with_file));
  CREATE TABLE longhaul_documents (collection text, key text, value json NOT NULL, PRIMARY KEY (collection, key))`,
  // Empty folders and links, and files that share one object until they are assembled.
  `ALTER TABLE longhaul_uploads ADD COLUMN kind text;
  CREATE INDEX ON longhaul_uploads USING gin (needed_stems)`,
  // Finding files by their content. PostgreSQL's own reading of JSON fails on a name with NUL in it.
  `ALTER TABLE longhaul_uploads ADD COLUMN sha256 text COLLATE "C";
  UPDATE longhaul_uploads SET sha256 = substring(record::text FROM '"sha256":"([0-9a-f]{64})"') WHERE expiry = 'finished';
  CREATE INDEX ON longhaul_uploads (sha256, owner) WHERE sha256 IS NOT NULL;
  CREATE INDEX ON longhaul_uploads (room, owner) WHERE sha256 IS NOT NULL AND room > 131072`,
]

const UNTRUSTED =
  "Unlike psql, Longhaul checks the server's certificate under every sslmode. Add sslrootcert=FILE to --database-url " +
  'to trust a private one, or use sslmode=no-verify to encrypt without checking.'

/** Connects, and brings the schema up to date. Its errors are for the operator. */
export async function openDatabase(url: string): Promise<Database> {
  const database = new Database(url)
  try {
    await database.transaction(migrate)
    return database
  } catch (error) {
    await database.close()
    const { host, pathname } = new URL(url)
    const reason = messageOf((error as Error).cause ?? error)
    const way = /certificate/i.test(reason) ? UNTRUSTED : 'Check --database-url.'
    throw new Error(`Cannot use the database ${host}${pathname}: ${reason}. ${way}`, { cause: error })
  }
}

async function migrate(query: Query): Promise<void> {
  const [setting] = await query<{ server_encoding: string }>('SHOW server_encoding')
  if (!['UTF8', 'SQL_ASCII'].includes(setting?.server_encoding ?? '')) {
    throw new Error(`its encoding is ${setting?.server_encoding}, and names need UTF8`)
  }
  await lockFor(query, 'migrations')
  await query(
    'CREATE TABLE IF NOT EXISTS longhaul_migrations (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())',
  )
  const [applied] = await query<{ version: number | null }>(
    'SELECT max(version) AS version FROM longhaul_migrations',
  )
  const version = applied?.version ?? 0
  if (version > STEPS.length)
    throw new Error(`it was written by a newer Longhaul (format ${version}); upgrade to open it`)
  for (const [index, step] of STEPS.slice(version).entries()) {
    await query(step)
    await query('INSERT INTO longhaul_migrations (version) VALUES ($1)', [version + index + 1])
  }
}
