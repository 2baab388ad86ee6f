"""The trial database's tables, version by version. See docs/reference/service.md."""

import sqlite3

APPLICATION_ID = 0x434F4C4C

MIGRATIONS = [
    """
    CREATE TABLE trials (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        state TEXT NOT NULL,
        cancel_requested INTEGER NOT NULL DEFAULT 0,
        idempotency_key TEXT UNIQUE,
        fingerprint TEXT NOT NULL,
        record TEXT NOT NULL
    );
    CREATE INDEX trials_by_state ON trials (state, number);
    CREATE TABLE requests (trial INTEGER PRIMARY KEY REFERENCES trials, body TEXT NOT NULL);
    CREATE TABLE rounds (
        trial INTEGER NOT NULL REFERENCES trials,
        sequence INTEGER NOT NULL,
        record TEXT NOT NULL,
        trace BLOB NOT NULL,
        PRIMARY KEY (trial, sequence)
    );
    """,
    # The records gained fields, and `exact` a stricter meaning. Old records stay as they are.
    "ALTER TABLE rounds ADD COLUMN spectrum BLOB;",
    # A record holds its whole lab, up to a megabyte. Lists and polls read these instead.
    """
    CREATE TABLE briefs (trial INTEGER PRIMARY KEY REFERENCES trials, record TEXT NOT NULL);
    CREATE VIEW abridged AS SELECT number, CASE WHEN json_valid(record)
        THEN json_remove(record, '$.nodes', '$.notes', '$.outcome', '$.lab', '$.versions')
        ELSE '' END FROM trials;
    CREATE TRIGGER brief_of_new AFTER INSERT ON trials BEGIN
        INSERT OR REPLACE INTO briefs SELECT * FROM abridged WHERE number = new.number;
    END;
    CREATE TRIGGER brief_of_changed AFTER UPDATE OF record ON trials BEGIN
        INSERT OR REPLACE INTO briefs SELECT * FROM abridged WHERE number = new.number;
    END;
    INSERT INTO briefs SELECT * FROM abridged;
    """,
    # From here on a request stays after its trial, and a spectrum may begin with its noise.
    """
    CREATE TABLE tags (
        trial INTEGER PRIMARY KEY REFERENCES trials,
        kind TEXT,
        user TEXT NOT NULL,
        label TEXT
    );
    INSERT INTO tags SELECT trial,
        CASE WHEN json_valid(record) THEN json_extract(record, '$.kind') END, 'owner', NULL
        FROM briefs;
    CREATE TABLE discarded (trial INTEGER PRIMARY KEY);
    CREATE TABLE lease (user TEXT NOT NULL, until REAL NOT NULL);
    CREATE TABLE pause (paused INTEGER PRIMARY KEY);
    """,
    # Rounds gained `typed_values`, and trials `typed_outcome`. Old records stay as they are.
    """
    DROP VIEW abridged;
    CREATE VIEW abridged AS SELECT number, CASE WHEN json_valid(record) THEN json_remove(
        record, '$.nodes', '$.notes', '$.outcome', '$.typed_outcome', '$.lab', '$.versions')
        ELSE '' END FROM trials;
    """,
]
"""Script n takes a database from version n to n + 1. A released script never changes."""


def migrate(db: sqlite3.Connection) -> None:
    """Bring it to the newest version, each step whole or not at all."""
    version = db.execute("PRAGMA user_version").fetchone()[0]
    ours = db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    if not ours and db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise sqlite3.NotSupportedError("it belongs to another program. Choose another --data.")
    if version > len(MIGRATIONS):
        raise sqlite3.NotSupportedError("it is from a newer collision-testbed. Upgrade this one.")
    db.execute("PRAGMA journal_mode = WAL")
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number};"
        db.executescript(f"BEGIN IMMEDIATE; {script} {stamp} COMMIT;")
