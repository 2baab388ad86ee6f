"""Named tokens. Only their hashes are kept, and every request reads them anew."""

import hashlib
import hmac
import re
import secrets
from datetime import datetime, timezone

from pydantic import BaseModel, ValidationError

from basestation.models import OWNER
from basestation.service.stored.folder import DataFolder
from testbed.errors import InputError, TestbedError, suggest
from testbed.runtime.files import write_atomically

MAX_USERS = 1000
_FORMAT = 1
_NAME = re.compile(r"\w[\w.@-]{0,63}")
_LOCK_S = 10.0


class _Entry(BaseModel):
    sha256: str
    created_at: datetime


class _File(BaseModel):
    format: int = _FORMAT
    users: dict[str, _Entry] = {}


class Users:
    """Those of one data folder."""

    def __init__(self, folder: DataFolder) -> None:
        self._folder = folder
        self._path = folder.path / "users.json"

    @property
    def were_ever_added(self) -> bool:
        """Also if all have been removed since."""
        return self._path.exists()

    def names(self) -> dict[str, datetime]:
        """Each one, and when its token was made."""
        return {name: entry.created_at for name, entry in self._read().users.items()}

    def add(self, name: str) -> str:
        """Returns the new user's token, which cannot be had again."""
        if not _NAME.fullmatch(name) or name.casefold() == OWNER:
            raise InputError(
                f"a user cannot be called {name!r}. Use up to 64 letters, digits and . @ - _, and "
                f"not '{OWNER}'."
            )
        token = f"tb_{secrets.token_urlsafe(32)}"
        with self._folder.lock("users", _LOCK_S):
            kept = self._read()
            if name.casefold() in map(str.casefold, kept.users):
                raise InputError(f"{name} has a token. To replace it, `testbed token rm` it first.")
            if len(kept.users) >= MAX_USERS:
                raise InputError(f"there are {MAX_USERS} users. Remove one first.")
            kept.users[name] = _Entry(sha256=_hash(token), created_at=datetime.now(timezone.utc))
            self._write(kept)
        return token

    def remove(self, name: str) -> None:
        """That user's trials and any lease stay."""
        if name not in (known := self.names()):
            remedy = suggest(name, known) if known else "Check --data."
            raise InputError(f"{self._folder.path} has no user '{name}'. {remedy}")
        with self._folder.lock("users", _LOCK_S):
            kept = self._read()
            kept.users.pop(name, None)
            self._write(kept)

    def owner_of(self, token: str, owners: str | None) -> str | None:
        """Whose it is. The lab's owner has `owners`, or else the folder's own token."""
        if owners is None and self._folder.token_file.exists():
            owners = self._folder.token()
        if owners and hmac.compare_digest(token.encode(), owners.encode()):
            return OWNER
        digest = _hash(token)
        return next((name for name, e in self._read().users.items() if e.sha256 == digest), None)

    def _read(self) -> _File:
        try:
            kept = _File.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return _File()
        except (OSError, ValidationError):
            message = "the data folder's users.json cannot be read. Restore it, or delete it."
            raise TestbedError(message) from None
        if kept.format > _FORMAT:
            raise TestbedError("users.json is from a newer collision-testbed. Upgrade this one.")
        return kept

    def _write(self, kept: _File) -> None:
        write_atomically(self._path, kept.model_dump_json(indent=1).encode(), 0o600)


def _hash(token: str) -> str:
    """A token is 256 random bits, so it needs no salt and no slow hash."""
    return hashlib.sha256(token.encode()).hexdigest()
