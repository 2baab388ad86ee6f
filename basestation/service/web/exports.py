"""A trial as a stream: events, or a SigMF archive. Memory does not grow with its length."""

import asyncio
import json
import os
import tarfile
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack
from io import BufferedReader
from pathlib import Path

from basestation.models import ENDED
from basestation.service.stored.database import StoreError
from basestation.service.stored.store import Store

POLL_S = 0.1
_PAGE = 200
_KEEPALIVE_POLLS = 100


async def events(
    store: Store, trial_id: str, offset: int, stopping: Callable[[], bool]
) -> AsyncIterator[str]:
    """`round` events from `offset` on, and a `trial` event for each change, to the trial's end."""
    last, quiet = "", 0
    try:
        while not stopping() and (trial := await asyncio.to_thread(store.brief, trial_id)):
            while offset < trial.summary.frames:
                stop = min(offset + _PAGE, trial.summary.frames)
                rounds = enumerate(
                    await asyncio.to_thread(store.rounds, trial_id, offset, stop), offset
                )
                yield "".join(f"event: round\nid: {n}\ndata: {record}\n\n" for n, record in rounds)
                offset = stop
            if (brief := trial.model_dump_json()) != last:
                yield f"event: trial\ndata: {brief}\n\n"
            elif (quiet := quiet + 1) % _KEEPALIVE_POLLS == 0:
                yield ": waiting\n\n"
            if trial.state in ENDED:
                return
            last = brief
            await asyncio.sleep(POLL_S)
    except StoreError as error:
        yield f"event: error\ndata: {json.dumps({'message': str(error)})}\n\n"


def archive(name: str, paths: list[Path]) -> Iterator[bytes]:
    """The files as a SigMF archive, which is a tar with one folder.

    They are opened at once, so that the archive is whole even if they are deleted meanwhile.
    """
    with ExitStack() as opened:
        files = {f"{name}/{path.name}": opened.enter_context(path.open("rb")) for path in paths}
        return _tar(files, opened.pop_all())


def _tar(files: dict[str, BufferedReader], opened: ExitStack) -> Iterator[bytes]:
    with opened:
        for name, file in files.items():
            member, status = tarfile.TarInfo(name), os.fstat(file.fileno())
            member.size, member.mtime = status.st_size, int(status.st_mtime)
            yield member.tobuf(tarfile.PAX_FORMAT)
            while chunk := file.read(1 << 20):
                yield chunk
            yield bytes(-member.size % tarfile.BLOCKSIZE)
    yield bytes(2 * tarfile.BLOCKSIZE)
