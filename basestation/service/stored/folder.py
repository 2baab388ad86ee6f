"""The service's data folder: its locks, its token and its recordings."""

import glob
import secrets
import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from testbed.config.text import decode_text
from testbed.errors import TestbedError
from testbed.runtime.files import write_atomically


@dataclass(frozen=True)
class DataFolder:
    """Where everything lies under `--data`."""

    path: Path

    @property
    def captures(self) -> Path:
        """One SigMF recording a trial, named by its id."""
        return self.path / "captures"

    def capture_files(self, trial_id: str) -> list[Path]:
        """A finished recording's metadata, its data and any transcript, or nothing."""
        files = [self.captures / f"{trial_id}.sigmf-{end}" for end in ("meta", "data")]
        transcript = self.captures / f"{trial_id}.transcript"
        return files + [transcript] * transcript.exists() if all(map(Path.exists, files)) else []

    def delete_capture(self, trial_id: str) -> bool:
        """Whatever is left of that recording. Returns whether there was anything."""
        files = list(self.captures.glob(f"{glob.escape(trial_id)}.*"))
        for file in files:
            file.unlink(missing_ok=True)
        return bool(files)

    def capture_bytes(self) -> int:
        """What all recordings take together. Metadata whose samples are gone is no recording."""
        total = 0
        for file in self.captures.glob("*"):
            with suppress(FileNotFoundError):
                total += file.stat().st_size * file.with_suffix(".sigmf-data").exists()
        return total

    def lock(self, name: str, wait_s: float) -> "closing[sqlite3.Connection]":
        """Hold a lock that the system releases however this process ends.

        SQLite's own file locking does that on every platform.
        """
        path = self.path / f"{name}.lock"
        try:
            db = sqlite3.connect(path, timeout=wait_s, isolation_level=None)
        except sqlite3.OperationalError:
            raise TestbedError(
                f"cannot write {path}. See that its folder is there and may be written."
            ) from None
        try:
            db.execute("PRAGMA journal_mode = OFF")
            db.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            db.close()
            raise TestbedError(
                f"another `testbed serve` is using {self.path}. Stop it, or choose another --data."
            ) from None
        return closing(db)

    def token(self) -> str:
        """The bearer token, made the first time that it is needed."""
        path = self.token_file
        if not path.exists() or not path.read_bytes().strip():
            write_atomically(path, f"{secrets.token_urlsafe(32)}\n".encode(), 0o600)
        return decode_text(path.read_bytes()).strip()

    @property
    def token_file(self) -> Path:
        """Holds the bearer token."""
        return self.path / "token"

    @property
    def address_file(self) -> Path:
        """Holds the URL of the running service, for the commands that share this folder."""
        return self.path / "url"
