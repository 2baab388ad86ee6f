"""Ask the basestation for what this host lacks. It answers on standard input."""

import hashlib
import io
import json
import sys
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypedDict

from nodes.deploy.host.commands import Failure

BLOCK_BYTES = 1 << 20


class File(TypedDict):
    """`name` is its path from the lab's folder, or a wheel's name."""

    name: str
    digest: str
    size: int


def fetch_release(into: Path) -> None:
    """The agent's code comes as one archive."""
    _ask("release")
    data = sys.stdin.buffer.read(int(sys.stdin.buffer.readline()))
    zipfile.ZipFile(io.BytesIO(data)).extractall(into)


def fetch_files(files: Mapping[Path, File]) -> None:
    """Write each file at that path. They come end to end, and a block at a time."""
    _ask([file["digest"] for file in files.values()])
    streams = {path: _blocks(file["name"], file["size"]) for path, file in files.items()}
    try:
        for path, file in files.items():
            total = hashlib.sha256()
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as out:
                for block in streams[path]:
                    total.update(block)
                    out.write(block)
            if not total.hexdigest().startswith(file["digest"]):
                raise Failure(f"{file['name']!r} changed while it was being sent. Deploy again.")
    finally:
        # What a failure has left unread would be taken for the next answer.
        for blocks in streams.values():
            for _ in blocks:
                pass


def _ask(need: object) -> None:
    print("\n" + json.dumps({"need": need}), flush=True)


def _blocks(name: str, size: int) -> Iterator[bytes]:
    while size:
        if not (block := sys.stdin.buffer.read(min(size, BLOCK_BYTES))):
            raise Failure(f"the connection ended in the middle of {name!r}. Deploy again.")
        size -= len(block)
        yield block
