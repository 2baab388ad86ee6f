"""Every trial with its rounds, in SQLite."""

import hashlib
import sqlite3
import time
from collections.abc import Iterator, Sequence
from datetime import datetime, timezone
from typing import TypeVar

from pydantic import ValidationError

from basestation.models import OWNER, State, Trial, TrialBrief
from basestation.service.stored.database import Database, StoreError
from basestation.service.stored.filters import Filter as Filter
from testbed.errors import TestbedError

MAX_QUEUED = 1000
_ROUNDS_AT_ONCE = 5000
"""Of those that are deleted, so that a running trial is never kept from saving its own."""
_TAGGED = "trials t JOIN tags g ON g.trial = number"
_NOW = "(julianday('now') - julianday('1970-01-01')) * 86400"
_HOLDER = f"(SELECT user FROM lease WHERE until > {_NOW})"
_POSITION = f"""CASE state WHEN 'queued' THEN
    (SELECT count(*) FROM trials q JOIN tags h ON h.trial = q.number WHERE q.state = 'queued'
    AND (h.user IS NOT {_HOLDER}, q.number) <= (g.user IS NOT {_HOLDER}, t.number)) END"""
"""The trials of a lease's holder go first."""
_TRIALS = f"SELECT id, record, {_POSITION}, user, label FROM {_TAGGED} "
_BRIEFS = f"""SELECT id, b.record, {_POSITION}, user, label
    FROM {_TAGGED} JOIN briefs b ON b.trial = number """
_NUMBER = "(SELECT number FROM trials WHERE id = ?)"
_NEW_NUMBER = """1 + max((SELECT coalesce(max(number), 0) FROM trials),
    (SELECT coalesce(max(trial), 0) FROM discarded))"""
_ROUNDS = f"FROM rounds WHERE trial = {_NUMBER} AND sequence >= ? AND sequence < ?"
_NEXT = f"""SELECT id FROM {_TAGGED} WHERE state = 'queued' AND NOT EXISTS (SELECT 1 FROM pause)
    AND NOT EXISTS (SELECT 1 FROM lease l WHERE l.until > ? AND l.user != g.user)
    ORDER BY number LIMIT 1"""

Record = TypeVar("Record", bound=TrialBrief)
StoredRound = tuple[int, str, bytes, bytes | None]
"""A round's sequence, its JSON, its trace, and its spectrum unless version 0.1.0 stored it."""


class KeyReused(TestbedError):
    """An idempotency key came again with another request."""


class QueueFull(TestbedError):
    """Too many trials are waiting."""


class Deleted(StoreError):
    """A trial that was found has been deleted since."""

    exit_code, status = 2, 404

    def __init__(self, trial_id: str) -> None:
        super().__init__(f"trial {trial_id} was deleted while it was being read. Leave it out.")


class Store(Database):
    """A trial's user and label are kept beside its record, which a running trial writes anew."""

    def add(self, trial: Trial, body: str, key: str | None) -> Trial:
        """Queue a trial, or return the one that this idempotency key already made."""
        fingerprint = hashlib.sha256((trial.kind + body).encode()).hexdigest()
        with self.writing() as db:
            query = "SELECT id, fingerprint FROM trials WHERE idempotency_key = ?"
            if earlier := db.execute(query, (key,)).fetchone():
                first = self.require(earlier[0])
                if (earlier[1], first.user) != (fingerprint, trial.user or OWNER):
                    raise KeyReused("this key was used for another request. Send a new one.")
                return first
            if self.count(Filter("queued")) >= MAX_QUEUED:
                raise QueueFull(f"{MAX_QUEUED} trials are waiting. Cancel some, or try later.")
            db.execute(
                "INSERT INTO trials (number, id, state, idempotency_key, fingerprint, record) "
                f"VALUES ({_NEW_NUMBER}, ?, 'queued', ?, ?, ?)",
                (trial.id, key, fingerprint, trial.model_dump_json()),
            )
            db.execute(f"INSERT INTO requests VALUES ({_NUMBER}, ?)", (trial.id, body))
            tags = (trial.id, trial.kind, trial.user or OWNER, trial.label)
            db.execute(f"INSERT INTO tags VALUES ({_NUMBER}, ?, ?, ?)", tags)
            return self.require(trial.id)

    def trial(self, trial_id: str) -> Trial | None:
        """One trial, whole."""
        return next(self._records(Trial, _TRIALS + "WHERE id = ?", trial_id), None)

    def brief(self, trial_id: str) -> TrialBrief | None:
        """The same as lists show it, at a cost that does not grow with its lab."""
        return next(self._records(TrialBrief, _BRIEFS + "WHERE id = ?", trial_id), None)

    def briefs(self, offset: int, limit: int, chosen: Filter | None = None) -> list[TrialBrief]:
        """Newest first."""
        numbers, values = (chosen or Filter()).as_sql()
        page = f"{numbers} ORDER BY trial DESC LIMIT ? OFFSET ?"
        query = f"{_BRIEFS} WHERE number IN ({page}) ORDER BY number DESC"
        return list(self._records(TrialBrief, query, *values, limit, offset))

    def queue(self, limit: int) -> list[TrialBrief]:
        """The running trial, and then the queued ones in the order in which they will run."""
        order = f"state = 'queued', user IS NOT {_HOLDER}, number"
        first = f"SELECT number FROM {_TAGGED} WHERE state IN ('running', 'queued')"
        query = f"{_BRIEFS} WHERE number IN ({first} ORDER BY {order} LIMIT ?) ORDER BY {order}"
        return list(self._records(TrialBrief, query, limit))

    def count(self, chosen: Filter) -> int:
        """How many such trials there are."""
        numbers, values = chosen.as_sql()
        return int(self.read(f"SELECT count(*) FROM ({numbers})", *values)[0][0])

    def request(self, trial_id: str) -> str | None:
        """Its body as it was queued. Releases up to 0.2.0 dropped that when the trial ended."""
        rows = self.read(f"SELECT body FROM requests WHERE trial = {_NUMBER}", trial_id)
        return str(rows[0][0]) if rows else None

    def set_label(self, trial_id: str, label: str | None) -> None:
        """In any state."""
        with self.writing() as db:
            db.execute(f"UPDATE tags SET label = ? WHERE trial = {_NUMBER}", (label, trial_id))

    def delete(self, trial_id: str) -> None:
        """Forget a trial that has ended. It is gone at once, and its rounds follow in pieces."""
        with self.writing() as db:
            db.execute("INSERT INTO discarded SELECT number FROM trials WHERE id = ?", (trial_id,))
            for table in ("tags", "briefs", "requests"):
                db.execute(f"DELETE FROM {table} WHERE trial = {_NUMBER}", (trial_id,))
            db.execute("DELETE FROM trials WHERE id = ?", (trial_id,))
        some = "SELECT rowid FROM rounds WHERE trial IN (SELECT trial FROM discarded) LIMIT ?"
        while True:
            with self.writing() as db:
                query = f"DELETE FROM rounds WHERE rowid IN ({some})"
                if db.execute(query, (_ROUNDS_AT_ONCE,)).rowcount < _ROUNDS_AT_ONCE:
                    db.execute("DELETE FROM discarded")
                    return
            time.sleep(0.1)  # SQLite has no queue, and a writer that waits looks this often.

    def sample_rate_hz(self, trial_id: str) -> float:
        """That of the lab on which it ran."""
        query = "SELECT json_extract(record, '$.lab.air.sample_rate') FROM trials WHERE id = ?"
        if not (rows := self.read(query, trial_id)):
            raise Deleted(trial_id)
        return float(rows[0][0])

    def rounds(self, trial_id: str, first: int, stop: int) -> list[str]:
        """The JSON of those rounds, which the trial must have counted."""
        query = f"SELECT record {_ROUNDS} AND json_valid(record) ORDER BY sequence"
        records = [record for (record,) in self.read(query, trial_id, first, stop)]
        if len(records) < stop - first:
            raise self._loss(trial_id, f"rounds of trial {trial_id} cannot be read")
        return records

    def check_rounds(self, trial_id: str, count: int) -> None:
        """Raise what reading its first so many rounds would raise."""
        query = f"SELECT count(*) {_ROUNDS} AND json_valid(record)"
        if lost := count - self.read(query, trial_id, 0, count)[0][0]:
            sign = f"{lost} of the {count} rounds of trial {trial_id} cannot be read"
            raise self._loss(trial_id, sign)

    def recorded(self, trial_id: str, count: int, step: int) -> list[tuple[int, str | None]]:
        """The sequence and the JSON of the `values` of every `step`th round."""
        query = (
            "SELECT sequence, json_extract(record, '$.values') FROM rounds "
            f"WHERE trial = {_NUMBER} AND sequence IN (SELECT value FROM json_each(?)) ORDER BY 1"
        )
        sequences = list(range(0, count, step))
        if len(rows := self.read(query, trial_id, str(sequences))) < len(sequences):
            raise self._loss(trial_id, f"rounds of trial {trial_id} cannot be read")
        return rows

    def extremes(
        self, trial_id: str, name: str, count: int, step: int
    ) -> list[tuple[int, float, float]]:
        """For every `step` rounds: the first, and the least and the most finite number recorded."""
        query = f"""SELECT sequence - sequence % ?, min(atom), max(atom)
            FROM rounds, json_each(record, '$.values') WHERE trial = {_NUMBER} AND sequence < ?
            AND key = ? AND type IN ('integer', 'real', 'true', 'false') AND abs(atom * 1.0) < 9e999
            GROUP BY 1 ORDER BY 1"""
        return self.read(query, step, trial_id, count, name)

    def evidence(self, trial_id: str, sequence: int) -> tuple[bytes, bytes | None]:
        """The trace and the spectrum of a round that can be read."""
        query = f"SELECT trace, spectrum {_ROUNDS}"
        if not (rows := self.read(query, trial_id, sequence, sequence + 1)):
            raise Deleted(trial_id)
        trace, spectrum = rows[0]
        return trace, spectrum

    def cancel(self, trial_id: str) -> None:
        """End a queued trial, or ask a running one to stop."""
        with self.writing() as db:
            db.execute("UPDATE trials SET cancel_requested = 1 WHERE id = ?", (trial_id,))
            if (trial := self.require(trial_id)).state == "queued":
                self._update(db, ended(trial, "cancelled"))

    def being_cancelled(self) -> str | None:
        """The id of the running trial, if it has been asked to stop."""
        rows = self.read("SELECT id FROM trials WHERE state = 'running' AND cancel_requested")
        return str(rows[0][0]) if rows else None

    def running(self) -> Trial | None:
        """The trial that has been claimed, and has not ended."""
        return next(self._records(Trial, _TRIALS + "WHERE state = 'running'"), None)

    def pause(self, paused: bool) -> None:
        """While it is paused, no trial is claimed."""
        with self.writing() as db:
            db.execute("INSERT OR IGNORE INTO pause VALUES (1)" if paused else "DELETE FROM pause")

    def has_next(self) -> bool:
        """Whether some queued trial may start: under a lease, only its holder's may."""
        return bool(self.read(_NEXT, time.time()))

    def claim(self) -> tuple[Trial, str] | None:
        """Mark the oldest of those as running, and return it with its request."""
        with self.writing() as db:
            if not (row := db.execute(_NEXT, (time.time(),)).fetchone()):
                return None
            trial = self.require(row[0])
            trial.state, trial.queue_position = "running", None
            self._update(db, trial)
            return trial, self.request(trial.id) or ""

    def save(self, trial: Trial, rounds: Sequence[StoredRound] = ()) -> None:
        """Add rounds and the record that counts them, both or neither."""
        with self.writing() as db:
            rows = [(trial.id, *stored) for stored in rounds]
            db.executemany(f"INSERT OR REPLACE INTO rounds VALUES ({_NUMBER}, ?, ?, ?, ?)", rows)
            self._update(db, trial)

    def _records(self, model: type[Record], query: str, *values: object) -> Iterator[Record]:
        for trial_id, text, position, user, label in self.read(query, *values):
            try:
                record = model.model_validate_json(text)
            except ValidationError:
                raise self.damage(f"trial {trial_id} cannot be read") from None
            record.queue_position, record.user, record.label = position, user, label
            yield record

    def require(self, trial_id: str) -> Trial:
        """One that was found earlier. Raises Deleted if it has gone since."""
        if trial := self.trial(trial_id):
            return trial
        raise Deleted(trial_id)

    def _loss(self, trial_id: str, sign: str) -> StoreError:
        """The error for rounds that are missing. That is damage only if their trial is there."""
        is_there = self.read("SELECT 1 FROM trials WHERE id = ?", trial_id)
        return self.damage(sign) if is_there else Deleted(trial_id)

    def _update(self, db: sqlite3.Connection, trial: Trial) -> None:
        values = (trial.state, trial.model_dump_json(), trial.id)
        db.execute("UPDATE trials SET state = ?, record = ? WHERE id = ?", values)


def ended(trial: Trial, state: State, error: str | None = None) -> Trial:
    """That record, as it is once the trial has ended so."""
    changes = {"state": state, "error": error, "queue_position": None}
    return trial.model_copy(update=changes | {"ended_at": datetime.now(timezone.utc)})
