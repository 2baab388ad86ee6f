"""The SQLite file: connections, transactions, and its failures in words."""

import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from basestation.service.stored.schema import migrate
from testbed.errors import TestbedError

FILE_NAME = "trials.sqlite3"
_RESERVE_BYTES = 1 << 20


class StoreError(TestbedError):
    """The database cannot be read or written. `status` is the HTTP status that says so."""

    status = 503


class DiskFull(StoreError):
    """That is for lack of space."""

    status = 507


def _has_words(text: str, words: str) -> bool:
    """In any case. SQLite's own LIKE knows the cases of ASCII only."""
    folded = text.casefold()
    return all(word in folded for word in words.casefold().split())


class Database:
    """Any thread or process may use one. Any method may raise StoreError."""

    def __init__(self, folder: Path) -> None:
        self._path = folder.absolute() / FILE_NAME
        self._reserve = folder / "reserve"
        self._local = threading.local()
        self._inode: int | None = None
        with self._explained(), closing(self._connect("rwc")) as db:
            migrate(db)
        self._inode = self._path.stat().st_ino

    def hold_reserve(self) -> None:
        """Set disk space aside, so that a full disk can still be written down as the cause."""
        with self._explained():
            if not self._reserve.exists() or self._reserve.stat().st_size < _RESERVE_BYTES:
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))

    def release_reserve(self) -> None:
        """Give that space up."""
        self._reserve.unlink(missing_ok=True)

    def problem(self) -> str | None:
        """Why a trial could not be kept now. A new connection has no cached page to trust."""
        try:
            with self._explained(), closing(self._connect("rw")) as db:
                db.execute("SELECT id FROM trials WHERE state = 'queued' LIMIT 1").fetchall()
                if self._is_full():
                    raise self._no_space()
                if not os.access(self._path, os.W_OK):
                    raise PermissionError("it is read-only")
        except StoreError as error:
            return str(error)
        return None

    def damage(self, sign: str) -> StoreError:
        """The error for a database whose content is not what was written."""
        return StoreError(
            f"the database {self._path} is damaged: {sign}. Restore it from a backup while the "
            "service is stopped, or choose another --data."
        )

    def _connect(self, mode: str) -> sqlite3.Connection:
        uri = f"{self._path.as_uri()}?mode={mode}"
        db = sqlite3.connect(uri, timeout=30, isolation_level=None, uri=True)
        db.execute("PRAGMA journal_size_limit = 8388608")
        db.create_function("has_words", 2, _has_words, deterministic=True)
        return db

    def _db(self) -> sqlite3.Connection:
        if not hasattr(self._local, "db"):
            self._local.db = self._connect("rw")
        db: sqlite3.Connection = self._local.db
        return db

    def read(self, query: str, *values: object) -> list[Any]:
        """All the rows of a query."""
        with self._explained():
            return self._db().execute(query, values).fetchall()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction."""
        with self._explained(), self._db() as db:
            db.execute("BEGIN IMMEDIATE")
            yield db

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """SQLite goes on writing to a file that has been deleted, so that is looked for first."""
        self._require_file()
        try:
            yield
        except sqlite3.NotSupportedError as error:
            raise StoreError(f"cannot open {self._path}: {error}") from None
        except (sqlite3.Error, OSError) as error:
            self._require_file()
            said = getattr(error, "strerror", None) or str(error)
            if any(sign in said for sign in ("malformed", "not a database", "decode", "no such")):
                raise self.damage(said) from None
            if any(sign in said for sign in ("is full", "No space", "quota")) or self._is_full():
                raise self._no_space() from None
            remedy = "Close the program that" if "locked" in said else "Check the disk, and who"
            raise StoreError(f"cannot use {self._path}: {said}. {remedy} may write it.") from None

    def _require_file(self) -> None:
        with suppress(OSError):
            if self._inode is None or self._path.stat().st_ino == self._inode:
                return
        raise StoreError(
            f"the data folder's database, {self._path}, has been deleted, moved or replaced. Put "
            "it back, or restart the service to begin with what is there now."
        )

    def _is_full(self) -> bool:
        """Whether the reserve, and as much again for a trial, no longer fit."""
        held = self._reserve.stat().st_size if self._reserve.exists() else 0
        return shutil.disk_usage(self._path.parent).free + held < 2 * _RESERVE_BYTES

    def _no_space(self) -> DiskFull:
        return DiskFull(f"the disk of {self._path.parent} is full. Free some space.")
