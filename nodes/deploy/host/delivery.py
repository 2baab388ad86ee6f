"""Bring the lab's `files` into the nodes' folders: first all beside them, and then by renaming."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from nodes.deploy.host.commands import Failure
from nodes.deploy.host.fetch import File, fetch_files
from nodes.deploy.host.files import locked

_RECORD = ".delivered.json"
"""The digest of each file that a deploy has put there, and its size and time just after."""
_SPARE_BYTES = 10**7
"""Left free for the agents' logs and settings."""


class Delivery:
    """What must change for a node's folder to hold those files."""

    def __init__(self, folder: Path, files: Sequence[File]) -> None:
        self.folder = folder
        self.wanted = wanted = {file["name"]: file for file in files}
        record = folder / _RECORD
        self._recorded = json.loads(record.read_text()) if record.exists() else {}
        # A file that the node has written to since then is no longer ours to remove.
        ours = {
            name: file["digest"]
            for name, file in self._recorded.items()
            if file["stamp"] == _stamp(folder / name)
        }
        self.missing = [name for name, file in wanted.items() if ours.get(name) != file["digest"]]
        self._dropped = {folder / name for name in ours if name not in wanted}
        self._staged: dict[str, Path] = {}

    def summary(self) -> dict[str, int]:
        """For the user."""
        return {
            "count": len(self.wanted),
            "sent": len(self.missing),
            "sent_bytes": sum(self.wanted[name]["size"] for name in self.missing),
            "removed": len(self._dropped),
        }

    def refuse_obstacles(self) -> None:
        """A file takes the place of another file, and of nothing else that the node has made."""
        for name in self.missing:
            place = self.folder / name
            parents = [self.folder / parent for parent in Path(name).parents][:-1]
            obstacles = [each for each in parents if each.is_symlink() or each.is_file()]
            if place.is_dir() and not place.is_symlink():
                obstacles += [each for each in place.rglob("*") if not each.is_dir()]
            if others := set(obstacles) - self._dropped:
                raise Failure(f"{str(min(others))!r} is in the way of {name!r}. Move it away.")

    def stage(self, into: Path, arrived: dict[str, Path]) -> None:
        """`arrived` has the files by their digests. The first use moves one, and others copy it."""
        into.mkdir()
        for number, name in enumerate(self.missing):
            digest, place = self.wanted[name]["digest"], into / str(number)
            if arrived[digest].parent == into.parent:
                arrived[digest] = arrived[digest].rename(place)
            else:
                shutil.copyfile(arrived[digest], place)
            self._staged[name] = place
        record = {
            name: {
                "digest": file["digest"],
                "stamp": _stamp(self._staged.get(name, self.folder / name)),
            }
            for name, file in self.wanted.items()
        }
        if record != self._recorded:
            self._staged[_RECORD] = into / _RECORD
            self._staged[_RECORD].write_text(json.dumps(record))

    def finish(self) -> None:
        """Remove the dropped files, and put the staged ones in place."""
        for path in self._dropped:
            path.unlink(missing_ok=True)
            with suppress(OSError):  # This ends at the first folder that still holds something.
                for parent in path.parents:
                    parent.rmdir()
        for name, staged in self._staged.items():
            place = self.folder / name
            place.parent.mkdir(parents=True, exist_ok=True)
            if place.is_dir() and not place.is_symlink():
                shutil.rmtree(place)  # It has been seen to hold no file of the node's.
            staged.replace(place)


@contextmanager
def incoming(hosts_folder: Path) -> Iterator[Path]:
    """A place for files on their way, which one deploy at a time may use."""
    folder = hosts_folder / ".incoming"
    with locked(hosts_folder / ".incoming.lock"):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def stage_all(deliveries: Sequence[Delivery], folder: Path) -> None:
    """What several nodes lack is sent once. Each gets a copy, since it may write to it."""
    lacking = [each.wanted[name] for each in deliveries for name in each.missing]
    needed, free = sum(file["size"] for file in lacking), shutil.disk_usage(folder).free
    if lacking and needed + _SPARE_BYTES > free:
        largest = max(lacking, key=lambda file: file["size"])["name"]
        raise Failure(
            f"{largest!r} and the other new files need {(needed + _SPARE_BYTES) // 10**6} MB, and "
            f"its disk has {free // 10**6} MB free. Make room, or give another --prefix."
        )
    arrived = {file["digest"]: folder / file["digest"] for file in lacking}
    fetch_files({arrived[file["digest"]]: file for file in lacking})
    for number, each in enumerate(deliveries):
        each.stage(folder / f"node-{number}", arrived)


def _stamp(path: Path) -> list[int] | None:
    with suppress(OSError):
        found = path.lstat()
        return [found.st_size, found.st_mtime_ns]
    return None
