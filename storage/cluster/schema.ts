/** The database's schema. What a released step leads to never changes: a change is a new step. */

/** One transaction's work. `eachRow` is an assignment that is made a slice of `longhaul_uploads` at a time. */
export type Piece = string | { eachRow: string; where: string }

export const STEPS: readonly (readonly Piece[])[] = [
  [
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
  ],
  // Empty folders and links, and files that share one object until they are assembled.
  [
    'ALTER TABLE longhaul_uploads ADD COLUMN kind text',
    'CREATE INDEX ON longhaul_uploads USING gin (needed_stems)',
  ],
  // Finding files by their content. PostgreSQL's own reading of JSON fails on a name with NUL in it.
  [
    'ALTER TABLE longhaul_uploads ADD COLUMN sha256 text COLLATE "C"',
    {
      eachRow: `sha256 = substring(record::text FROM '"sha256":"([0-9a-f]{64})"')`,
      where: `expiry = 'finished'`,
    },
    'CREATE INDEX ON longhaul_uploads (sha256, owner) WHERE sha256 IS NOT NULL',
    'CREATE INDEX ON longhaul_uploads (room, owner) WHERE sha256 IS NOT NULL AND room > 131072',
  ],
  // The order of versions, and history.
  [
    `CREATE SEQUENCE longhaul_sequence;
    ALTER TABLE longhaul_uploads ADD COLUMN sequence bigint NOT NULL DEFAULT 0, ADD COLUMN finished_at bigint,
      ADD COLUMN retired_at bigint, ADD COLUMN retired_sequence bigint, ADD COLUMN retired_until bigint`,
    'CREATE INDEX ON longhaul_uploads (retired_sequence) WHERE retired_at IS NOT NULL',
    'CREATE INDEX ON longhaul_uploads (retired_until) WHERE retired_until IS NOT NULL',
  ],
  // Pieces that wait ahead of an upload's offset. None is acknowledged, so they need no log.
  [
    `CREATE UNLOGGED TABLE longhaul_windows
      (number bigserial PRIMARY KEY, stem text NOT NULL, epoch bigint NOT NULL, UNIQUE (stem, epoch));
    CREATE UNLOGGED TABLE longhaul_pieces (
      window_number bigint NOT NULL REFERENCES longhaul_windows ON DELETE CASCADE,
      span int8range NOT NULL,
      key text NOT NULL,
      sums bigint[] NOT NULL,
      -- No two pieces of one window overlap. Without an extension, only ranges can be compared here.
      EXCLUDE USING gist (int8range(window_number, window_number, '[]') WITH &&, span WITH &&)
    );
    CREATE INDEX ON longhaul_pieces (window_number)`,
  ],
]
