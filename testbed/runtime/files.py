"""File names from users' text, and files that are never seen half written."""

import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

_DEVICE = re.compile(
    r"(CON|CONIN\$|CONOUT\$|PRN|AUX|NUL|(COM|LPT)[0-9¹²³]) *(\..*)?", re.IGNORECASE
)
"""Windows takes these names for devices, in any folder and with any extension."""


def slug(name: str) -> str:
    """A name as one safe path or unit component. Different names give different slugs."""
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]*", name):
        return name
    plain = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:32] or "node"
    return f"{plain}.{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def write_atomically(path: Path, data: bytes, mode: int = 0o644) -> None:
    """Replace the file in one step, once the data is on disk."""
    with replacing(path, mode) as file:
        file.write(data)


@contextmanager
def replacing(path: Path, mode: int = 0o644) -> Iterator[IO[bytes]]:
    """Give a new file to write, which replaces `path` in one step once it is all on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with new_file_in(path.parent) as (temporary, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        temporary.chmod(mode)
        try:
            temporary.replace(path)
        except PermissionError as error:
            if sys.platform == "win32":
                cause = "another program has it open, or it is read-only"
                raise PermissionError(error.errno, cause, str(path)) from None
            raise


@contextmanager
def new_file_in(folder: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """An open file that only this user may read. Unless it is renamed, it is deleted afterwards.

    On Windows, the tempfile module takes a folder that it may not write in for a clash of names,
    and tries some two billion others.
    """
    path = folder / f".partial-{os.urandom(8).hex()}"
    with ExitStack() as stack:
        file = open(path, "xb", opener=partial(os.open, mode=0o600))  # noqa: SIM115
        stack.callback(path.unlink, missing_ok=True)
        yield path, stack.enter_context(file)


def safe_name(name: str) -> str:
    """A sender's file name with no way out of its folder, and nothing that hides or misleads."""
    last = re.split(r"[/\\]", name)[-1]
    kept = "".join(c if c.isprintable() and c not in '<>:"|?*' else "_" for c in last)
    safe = re.sub(r"^[.\s-]", "_", kept.encode()[:200].decode(errors="ignore")) or "file"
    return _as_this_host_allows(safe)


def node_folder(root: Path, name: str) -> Path:
    """A folder for that node alone, under its own name if that is safe."""
    return root / (name if safe_name(name) == name else _as_this_host_allows(slug(name)))


def _as_this_host_allows(name: str) -> str:
    """Windows keeps some names for devices, and drops a last dot or space."""
    if sys.platform != "win32":
        return name
    return re.sub(r"[. ]$", "_", f"_{name}" if _DEVICE.fullmatch(name) else name)
