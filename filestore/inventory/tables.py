"""The index's tables that mirror the store: its files, checks, formats and totals.

All of it can be read again from the disk. Earlier releases ignore it, but set off its triggers.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

Database = sqlite3.Connection
#: What is due for an object: its totals, also its new versions, or all of its versions.
TOTALS, NEW_VERSIONS, ALL_VERSIONS = 0, 1, 2
# A later layout only adds tables, since 1.1 may open the index again and expects its own.
_LAYOUT = "2"
_DUE = """BEGIN INSERT INTO due SELECT {0}.address, 0
    WHERE NOT EXISTS (SELECT 1 FROM due WHERE address = {0}.address); END"""
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS due (address TEXT PRIMARY KEY, depth INTEGER) WITHOUT ROWID;
CREATE TRIGGER IF NOT EXISTS seen AFTER INSERT ON objects {_DUE.format("new")};
CREATE TRIGGER IF NOT EXISTS forgotten AFTER DELETE ON objects {_DUE.format("old")};
CREATE TRIGGER IF NOT EXISTS changed AFTER UPDATE ON objects
    WHEN (new.newest, new.seal, new.size, new.checked, new.outcome)
    IS NOT (old.newest, old.seal, old.size, old.checked, old.outcome) {_DUE.format("new")};
-- Steps from each place to the next, and so reads one row for each.
CREATE VIEW IF NOT EXISTS places AS WITH RECURSIVE each (place) AS (
    SELECT '' UNION ALL SELECT (SELECT min(place) FROM objects WHERE place > each.place)
    FROM each WHERE place NOT NULL
) SELECT place FROM each WHERE place NOT NULL;
CREATE INDEX IF NOT EXISTS failed ON objects (place, address) WHERE findings IS NOT NULL;

CREATE TABLE IF NOT EXISTS holdings (
    address TEXT PRIMARY KEY, id TEXT, newest INTEGER, seal TEXT, state TEXT, title TEXT
) WITHOUT ROWID;
-- A row stands for a file from the version that brought it to its `last`, which is null while it
-- is current. An object with no files has a row with no name. Keys are in the order of `created`.
CREATE TABLE IF NOT EXISTS files (
    key INTEGER PRIMARY KEY, address TEXT, first INTEGER, last INTEGER, created TEXT,
    name BLOB, path TEXT, role TEXT, size INTEGER, sha256 TEXT, mime_type TEXT,
    folded TEXT, type TEXT, family TEXT, format TEXT
);
CREATE INDEX IF NOT EXISTS by_object ON files (address);
CREATE INDEX IF NOT EXISTS by_name ON files (folded);
CREATE INDEX IF NOT EXISTS by_type ON files (type);
CREATE INDEX IF NOT EXISTS by_family ON files (family);
CREATE INDEX IF NOT EXISTS by_format ON files (format);
CREATE TABLE IF NOT EXISTS digests (
    digest TEXT, key INTEGER, PRIMARY KEY (digest, key)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_file ON digests (key);
CREATE VIRTUAL TABLE IF NOT EXISTS words USING fts5(
    text, tokenize = 'ascii', prefix = '2 3 4 5 6 7 8', columnsize = 0
);
CREATE VIRTUAL TABLE IF NOT EXISTS names USING fts5(
    folded, tokenize = 'trigram case_sensitive 1', detail = none, columnsize = 0
);
CREATE TABLE IF NOT EXISTS origins (
    address TEXT, path TEXT, PRIMARY KEY (address, path)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_origin ON origins (path);

-- What objects say of themselves and of each other. All but ids and titles are addresses.
CREATE TABLE IF NOT EXISTS descriptions (
    address TEXT PRIMARY KEY, access TEXT, is_collection INTEGER, embargo_until REAL,
    lease_until REAL, text TEXT
);
CREATE INDEX IF NOT EXISTS by_embargo ON descriptions (embargo_until) WHERE embargo_until NOT NULL;
CREATE INDEX IF NOT EXISTS by_lease ON descriptions (lease_until) WHERE lease_until NOT NULL;
CREATE TABLE IF NOT EXISTS memberships (
    whole TEXT, member TEXT, position INTEGER, PRIMARY KEY (whole, position, member)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_membership ON memberships (member);
-- What follows from that. `contained` has a row for an object in each whole above it, with the
-- state of the store's copy, the states of all its copies, and the oldest check of a good one.
CREATE TABLE IF NOT EXISTS restricted (address TEXT PRIMARY KEY, id TEXT) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS restricted_ids ON restricted (id);
CREATE TABLE IF NOT EXISTS contained (
    address TEXT, whole TEXT, state TEXT, states TEXT, checked REAL, is_restricted INTEGER,
    PRIMARY KEY (address, whole)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_states ON contained (whole, states, checked, is_restricted, state);
CREATE TABLE IF NOT EXISTS tops (
    address TEXT PRIMARY KEY, is_work INTEGER, sort_key TEXT
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_title ON tops (is_work, sort_key);

CREATE TABLE IF NOT EXISTS checks (
    address TEXT, time REAL, place TEXT, outcome TEXT, version INTEGER, findings TEXT,
    PRIMARY KEY (address, place, time)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS requesters (
    address TEXT, time REAL, agent TEXT, PRIMARY KEY (address, time)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS repairs (
    address TEXT, time REAL, actions TEXT, PRIMARY KEY (address, time)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS contents (sha256 TEXT PRIMARY KEY, record TEXT) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS formats (puid TEXT PRIMARY KEY, name TEXT) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS records_read (
    kind TEXT, name TEXT, position INTEGER, size INTEGER, torn INTEGER, PRIMARY KEY (kind, name)
) WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS shares (address TEXT PRIMARY KEY, share TEXT) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS totals (
    kind TEXT, place TEXT, key, count INTEGER, size INTEGER, PRIMARY KEY (kind, place, key)
) WITHOUT ROWID;
INSERT OR IGNORE INTO due SELECT address, {TOTALS} FROM objects;

-- What an earlier layout entered is read again. Until then, no title is known to be public.
DROP TABLE IF EXISTS members;
INSERT OR REPLACE INTO due SELECT address, {ALL_VERSIONS} FROM holdings;
INSERT OR IGNORE INTO descriptions (address, access, is_collection, text)
    SELECT address, 'restricted', 0, '' FROM holdings WHERE title != '';
INSERT OR REPLACE INTO facts VALUES ('layout', '{_LAYOUT}');
"""


def exist(database: Database) -> bool:
    """Whether the index has these tables, in the current layout."""
    has_facts = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'facts'").fetchall()
    return bool(has_facts) and fact(database, "layout") == _LAYOUT


def create(database: Database) -> None:
    """Create the tables that are missing, and queue every object to be read again."""
    database.executescript(f"BEGIN IMMEDIATE; {_SCHEMA} COMMIT;")


def fact(database: Database, name: str) -> str | None:
    """Return the value that is kept under `name`, or None."""
    rows = database.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchall()
    return rows[0][0] if rows else None


def set_fact(database: Database, name: str, value: str | None) -> None:
    """Keep a value under `name`."""
    database.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))


def make_due(database: Database, addresses: list[str], depth: int) -> None:
    """Queue objects to be updated, to the depth of TOTALS, NEW_VERSIONS or ALL_VERSIONS."""
    database.executemany(
        "INSERT INTO due VALUES (?, ?)"
        " ON CONFLICT (address) DO UPDATE SET depth = max(depth, excluded.depth)",
        [(address, depth) for address in addresses],
    )


@contextmanager
def writing(database: Database) -> Iterator[None]:
    """Run the block as one write transaction, so that no other process changes what it reads."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        yield
