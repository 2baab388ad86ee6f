"""The `files` of a lab: which files of its folder each node is given."""

import re
import stat
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from testbed.errors import InputError
from testbed.plugins import identity, reads

MAX_BYTES = 8 * 10**9
MAX_FILES = 100_000
"""Both limits are for one node."""
_HASHED_BYTES = 10**8
_DATA_FOLDER_MARKS = ("keys/basestation.json", "trials.sqlite3")
_THE_SERVICES = re.compile(r"keys|token|url|users\.json|captures|received|trials\.sqlite3.*")
"""What the service keeps in its data folder, which may be the lab's folder too."""


def _inside_the_lab(written: str) -> str:
    """With forward slashes, so that a lab means the same on every system."""
    path = PurePosixPath(written.replace("\\", "/"))
    if not written or "\0" in written:
        raise ValueError("names no file. Give a file, a folder or a pattern, or remove it.")
    if path.is_absolute() or ".." in path.parts or re.match(r"~|[A-Za-z]:", written):
        raise ValueError(
            f"{written!r} does not lead down from the lab's folder. Move it into that folder, and "
            "give its path from there."
        )
    return str(path)


Files = Annotated[
    tuple[Annotated[str, AfterValidator(_inside_the_lab)], ...],
    BeforeValidator(lambda written: [written] if isinstance(written, str) else written),
]


def share_out(
    folder: Path, common: Sequence[str], own: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, int]]:
    """By node, the size of each of its files, by its path from `folder`. Raises InputError.

    A file that several lists hold goes by those that name it most exactly. So `shards` for all
    nodes leaves out the `shards/a.npz` that one node has for itself.
    """
    lab = _LabFolder(folder)
    for_all = lab.listed(common, "files")
    lists = {name: lab.listed(entries, f"nodes.{name}.files") for name, entries in own.items()}
    best: dict[str, float] = {}
    for listed in (for_all, *lists.values()):
        best |= {path: max(exactness, best.get(path, 0)) for path, exactness in listed.items()}

    def won(listed: dict[str, float]) -> dict[str, int]:
        return {path: lab.sizes[path] for path in listed if listed[path] == best[path]}

    shared = won(for_all)
    shares = {name: shared | won(listed) if listed else shared for name, listed in lists.items()}
    for name, sizes in shares.items():
        if len(sizes) > MAX_FILES or sum(sizes.values()) > MAX_BYTES:
            raise InputError(
                f"files: {name} would get {len(sizes):,} files of {sum(sizes.values()):,} bytes, "
                f"over the limit of {MAX_FILES:,} files or {MAX_BYTES / 1e9:g} GB. List fewer."
            )
    return shares


def fingerprint(folder: Path, shares: Mapping[str, Mapping[str, int]]) -> str:
    """Identifies those files by their content. Past 100 MB, their sizes and times stand in."""
    sizes = {path: size for share in shares.values() for path, size in share.items()}
    is_small = sum(sizes.values()) <= _HASHED_BYTES

    def mark(path: Path) -> object:
        return reads.digest(str(path)) if is_small else (path.stat().st_size, path.stat().st_mtime)

    return identity.digest({ascii(path): repr(mark(folder / path)).encode() for path in sizes})


class _LabFolder:
    """Finds what an entry of `files` stands for. `sizes` has every file found so far."""

    def __init__(self, folder: Path) -> None:
        self._root = folder.resolve()
        self.sizes: dict[str, int] = {}

    def listed(self, entries: Sequence[str], key: str) -> dict[str, float]:
        """Each file, with how exactly it is named: a longer path is more exact."""
        found: dict[str, float] = {}
        for entry in entries:
            try:
                is_pattern = bool(re.search(r"[*?[]", entry)) and not (self._root / entry).exists()
                paths = self._files(entry, is_pattern)
            except OSError as error:
                cause = f"cannot read {error.filename!r}: {error.strerror}"
                raise InputError(f"{key}: {cause}. Mend that, or leave it out.") from None
            except ValueError as problem:
                raise InputError(f"{key}: {problem}") from None
            steps = [step for step in PurePosixPath(entry).parts if step != "**"]
            exactness = max(len(steps) - 0.5 * is_pattern, 0)
            found |= {path: max(exactness, found.get(path, 0)) for path in paths}
        return found

    def _files(self, entry: str, is_pattern: bool) -> list[str]:
        named = self._root / entry
        if is_pattern:
            starts = self._matches(entry)
        elif not (named.exists() or named.is_symlink()):
            remedy = "Write several as [a, b]." if "," in entry else "Put it there, or remove it."
            raise ValueError(f"there is no {entry!r} in {self._root}. {remedy}")
        elif self._is_private(named):
            raise ValueError(f"{entry!r} is the service's own data. Keep nodes' files elsewhere.")
        else:
            starts = [named]
        names = []
        for path in (path for start in starts for path in self._walk(start, ())):
            names.append(path.relative_to(self._root).as_posix())
            self.sizes[names[-1]] = path.stat().st_size
            if len(names) > MAX_FILES:
                raise ValueError(f"{entry!r} is over the limit of {MAX_FILES:,} files. Pack them.")
        if not names:
            raise ValueError(f"{entry!r} matches no file in {self._root}. Mend it, or remove it.")
        return names

    def _matches(self, pattern: str) -> list[Path]:
        """As in a shell, a wildcard does not match a hidden name unless it begins with a dot."""
        steps = pattern.split("/")
        if any("**" in step and step != "**" for step in steps):
            raise ValueError(f"{pattern!r} has ** beside other text. Write it as in data/**/*.npz.")
        dotted = [step for step in steps if _is_hidden(step)]
        return [
            path
            for path in sorted(self._root.glob(pattern))
            if all(
                any(fnmatch(part, step) for step in dotted)
                for part in filter(_is_hidden, path.relative_to(self._root).parts)
            )
        ]

    def _walk(self, path: Path, above: tuple[Path, ...]) -> Iterator[Path]:
        """`above` has the real folders that lead here, so that a link back to one is left out."""
        path.stat()  # A broken or circular link is named here.
        real, name = path.resolve(), path.relative_to(self._root).as_posix()
        if self._is_private(real) or real in above:
            return
        if not real.is_relative_to(self._root):
            raise ValueError(
                f"{name!r} is a link out of the lab's folder, to {str(real)!r}. Put a copy or a "
                "hard link in its place."
            )
        if real.is_file():
            yield path
        elif real.is_dir():
            for child in sorted(each for each in path.iterdir() if not _is_hidden(each.name)):
                # Most are plain files, which need no more checks than their folder has had.
                if real != self._root and stat.S_ISREG(child.lstat().st_mode):
                    yield child
                else:
                    yield from self._walk(child, (*above, real))

    def _is_private(self, path: Path) -> bool:
        """Whether it is of a service's data folder, whose keys and token no node may have."""
        real = path.resolve() if path.exists() else path
        if real == self._root or not real.is_relative_to(self._root):
            return False
        steps = real.relative_to(self._root).parts
        if _THE_SERVICES.fullmatch(steps[0]) and _is_data_folder(self._root):
            return True
        return any(map(_is_data_folder, [real, *real.parents][: len(steps)]))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__pycache__"


def _is_data_folder(folder: Path) -> bool:
    return any((folder / mark).exists() for mark in _DATA_FOLDER_MARKS)
