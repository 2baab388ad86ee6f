"""Reading a user's Python file, with the modules beside it that it imports. Nothing is run here.

Only a flag or hardware.yaml names one. Other processes are given what was read.
"""

import ast
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path

from testbed.errors import InputError
from testbed.plugins import identity

MAX_BYTES = 16 << 20
_NEVER_THE_USERS = {"testbed", "nodes", "basestation", *sys.stdlib_module_names}


@dataclass(frozen=True)
class Import:
    """One file, `entry`, with the user's other modules that it imports. Paths are under `root`."""

    root: Path
    entry: str
    files: dict[str, bytes]

    @property
    def path(self) -> Path:
        """Where the entry lies on this host."""
        return self.root / self.entry

    @cached_property
    def source(self) -> str:
        """Identifies its files by their content, wherever they lie."""
        return identity.digest(self.files)

    @cached_property
    def helpers(self) -> dict[str, str]:
        """The file of each module that an import statement may ask for.

        An entry outside any package is not among them, since it may well be called code.py.
        """
        return {module_name(file): file for file in self.files if file != self.entry or "/" in file}

    def edited(self) -> list[Path]:
        """Its files that are no longer as they were read."""
        paths = {self.root / name: content for name, content in self.files.items()}
        return [path for path, content in paths.items() if read_if_there(path) != content]


def module_name(file: str) -> str:
    """The module that a path holds: lib.algo for lib/algo.py."""
    return file.removesuffix(".py").replace("/", ".").removesuffix(".__init__")


def read_if_there(path: Path) -> bytes | None:
    """A file's content, or None if it cannot be read."""
    with suppress(OSError):
        return path.read_bytes()
    return None


def find(name: str, folder: Path = Path()) -> Import:
    """Read a file, or a module by its name. Either is looked for from `folder`."""
    path = _locate(name, folder)
    root = _root_of(path)
    try:
        paths = _users_files(path, root)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}. Check it.") from None
    if sum(each.stat().st_size for each in paths) > MAX_BYTES:
        raise InputError(f"{path} and its modules are over the limit of 16 MB. Move data out.")
    files = {each.relative_to(root).as_posix(): each.read_bytes() for each in sorted(paths)}
    return Import(root, path.relative_to(root).as_posix(), files)


def tree(imports: Sequence[Import]) -> dict[str, bytes]:
    """All their files, under a numbered folder for each import."""
    return {
        f"{number}/{name}": content
        for number, each in enumerate(imports)
        for name, content in each.files.items()
    }


def fingerprint(imports: Sequence[Import]) -> str:
    """Identifies them by their content."""
    return identity.digest(tree(imports))


def _locate(name: str, folder: Path) -> Path:
    path = folder / Path(name).expanduser()
    as_module = folder.joinpath(*name.split("."))
    is_module_name = all(part.isidentifier() for part in name.split(".")) and path.suffix != ".py"
    candidates = [path, path / "__init__.py"]
    if is_module_name:
        candidates += [as_module.with_suffix(".py"), as_module / "__init__.py"]
    for candidate in candidates:
        if candidate.is_file() and candidate.suffix == ".py":
            return candidate.resolve()
    # Asked for a dotted name, Python would run the packages that it lies in.
    top, *below = name.split(".")
    spec = importlib.util.find_spec(top) if is_module_name else None
    for part in below:
        spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
    if spec and spec.origin and spec.origin.endswith(".py"):
        return Path(spec.origin)
    raise InputError(f"cannot import {path}: it is no .py file and no module. Check the path.")


def _root_of(path: Path) -> Path:
    """The folder that holds the file, or the outermost package that it is in."""
    root = path.parent
    while (root / "__init__.py").exists() and root.name.isidentifier():
        root = root.parent
    return root


def _users_files(path: Path, root: Path) -> set[Path]:
    """That file, and all under `root` that its import statements lead to, even inside functions.

    Among installed packages, only its own is the user's.
    """
    is_shared = root.name in ("site-packages", "dist-packages")
    own_top = path.relative_to(root).parts[0]
    found, waiting = set(), {path}
    while waiting:
        found.add(file := waiting.pop())
        package = file.relative_to(root).parent.parts
        for parts in (package, *_imported_names(file, package)):
            if parts and (parts[0] == own_top or not (is_shared or parts[0] in _NEVER_THE_USERS)):
                waiting |= set(_files_of(parts, root)) - found
    return found


def _imported_names(file: Path, package: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    with suppress(SyntaxError, ValueError):  # That is reported if it is ever run.
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (tuple(alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = package[: len(package) + 1 - node.level] if node.level else ()
                module = (*base, *(node.module.split(".") if node.module else ()))
                yield from ((*module, alias.name) for alias in node.names)


def _files_of(parts: tuple[str, ...], root: Path) -> Iterator[Path]:
    """A dotted name's module, and the packages that it lies in."""
    for count in range(1, len(parts) + 1):
        stem = root.joinpath(*parts[:count])
        yield from filter(Path.is_file, (stem / "__init__.py", stem.with_name(f"{stem.name}.py")))
