"""Running users' Python files, which register codes, decoders and experiments.

What runs is always what was read, whatever has been saved over it since. Each file gets its own
helper modules, even where two users have given theirs the same name.
"""

import importlib
import importlib.util
import linecache
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from testbed.errors import InputError
from testbed.plugins import reads
from testbed.plugins.sources import Import, find, fingerprint, module_name

_loaded: list[Import] = []
_running: list[Import] = []
"""The imports whose top levels are being run, the innermost last."""
_spare: list[Import] = []
"""The imports that are run only if a name turns out to be missing."""
_registering: set[Path] = set()
"""The entries that have registered something."""
_added_roots: list[str] = []
_copies: "list[tempfile.TemporaryDirectory[str]]" = []
_lock = threading.Lock()


def load(name: str, folder: Path = Path()) -> None:
    """Read a file, or a module, and run it."""
    run(find(name, folder))


def run(found: Import) -> None:
    """Run that file, unless it has been run. Raises InputError, at the user's line."""
    if any(earlier.path == found.path for earlier in _loaded):
        return
    reads.watch()
    _search_in(found.root)
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    try:
        with redirect_stdout(sys.stderr), _with_its_own_helpers(found):
            _run_entry(found)
    except (Exception, SystemExit) as error:
        raise InputError(_explain(error, found.path, found.root)) from None
    _loaded.append(found)


def loaded() -> tuple[Import, ...]:
    """What has been run here."""
    return tuple(_loaded)


def adopt(imports: Sequence[Import], afresh: bool = False) -> None:
    """Run what another process has, in place of anything else. If `afresh`, even a second time.

    A file that this host has too is run under that path, so that it finds its data beside it.
    """
    with _lock:
        is_loaded = fingerprint(imports) == fingerprint(_loaded)
        if is_loaded and not afresh:
            return
        to_run = [*_loaded] if is_loaded else [e if e.path.is_file() else _copy(e) for e in imports]
        _forget_loaded()
        if not is_loaded:
            sys.path[:] = [path for path in sys.path if path not in _added_roots]
            _added_roots.clear()
            importlib.invalidate_caches()
        for each in to_run:
            run(each)


def _forget_loaded() -> None:
    """An entry may have been given another name, which ends as its own does."""
    files = {str(each.root / name) for each in _loaded for name in each.files}
    endings = tuple(module_name(n).rpartition(".")[2] for each in _loaded for n in each.files)
    for name in [name for name in sys.modules if name.endswith(endings)]:
        module = sys.modules[name]
        if isinstance(module, ModuleType) and vars(module).get("__file__") in files:
            del sys.modules[name]
    _loaded.clear()
    _registering.clear()


def registering() -> Import | None:
    """Called for each name that is registered. Returns the import that is doing so, if any."""
    _registering.update(each.path for each in _running[-1:])
    return _running[-1] if _running else None


def needed_with(origins: Iterable[Import | None]) -> tuple[list[Import], list[Import]]:
    """What a new process must run to have the names that came from those, and what it may spare.

    A file that registers nothing can only be there to prepare for others, so it is always run.
    """
    paths = {origin.path for origin in origins if origin}
    needed = [each for each in _loaded if each.path in paths or each.path not in _registering]
    return needed, [each for each in _loaded if each not in needed]


def run_needed(needed: Sequence[Import], spare: Sequence[Import]) -> None:
    """In a new process, run what `needed_with` gave. A file may still import from a spare one."""
    _spare[:] = spare
    for each in (*needed, *spare):
        _search_in(each.root)
    for each in needed:
        run(each)


def run_a_spare() -> bool:
    """Run the next spare import. Returns whether there was one left."""
    if not _spare:
        return False
    run(_spare.pop(0))
    return True


class _AsRead(SourceFileLoader):
    """Runs the source that it is given, where Python's own loader would read the disk again."""

    def __init__(self, name: str, holder: Import, file: str) -> None:
        super().__init__(name, str(holder.root / file))
        self._source = holder.files[file]

    def get_code(self, _name: str) -> CodeType:
        code = compile(self._source, self.path, "exec", dont_inherit=True)
        lines = importlib.util.decode_source(self._source).splitlines(keepends=True)
        linecache.cache[self.path] = (len(self._source), None, lines, self.path)  # For tracebacks.
        return code

    def spec(self) -> ModuleSpec:
        spec = importlib.util.spec_from_file_location(self.name, self.path, loader=self)
        assert spec
        return spec


class _HelperFinder:
    """Comes first in `sys.meta_path`, as the folder of a script comes first in `sys.path`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        holders = [each for each in _running[-1:] if name in each.helpers]
        holders = holders or [each for each in _loaded if name in each.helpers]
        versions = {each.files[each.helpers[name]]: each for each in holders}
        if len(versions) > 1:
            paths = " or ".join(str(each.root / each.helpers[name]) for each in versions.values())
            raise ImportError(
                f"{name} could be {paths}. Import it at the top of the file, or rename one."
            )
        return _AsRead(name, holders[0], holders[0].helpers[name]).spec() if holders else None


_FINDER = _HelperFinder()


@contextmanager
def _with_its_own_helpers(found: Import) -> Iterator[None]:
    """Python remembers a module by its name alone, so one that two folders have is forgotten.

    That is done before, so that this file gets its own, and after, so that no other does.
    """
    others = [each for each in _loaded if each.root != found.root]
    taken = {module_name(file).partition(".")[0] for each in others for file in each.files}
    contested = taken & {name.partition(".")[0] for name in found.helpers}

    def forget() -> None:
        for name in list(sys.modules) if contested else ():
            if name.partition(".")[0] in contested:
                del sys.modules[name]

    forget()
    _running.append(found)
    try:
        yield
    finally:
        _running.pop()
        forget()


def _run_entry(found: Import) -> None:
    name = module_name(found.entry)
    if name in found.helpers:
        importlib.import_module(name)
        return
    if getattr(sys.modules.get(name), "__file__", None) == str(found.path):
        return  # An earlier file has imported it.
    while not _is_free(name, found):
        name = f"imported_{name.replace('.', '_')}"
    loader = _AsRead(name, found, found.entry)
    sys.modules[name] = importlib.util.module_from_spec(loader.spec())
    loader.exec_module(sys.modules[name])


def _is_free(name: str, found: Import) -> bool:
    """Whether that entry can be the module of that name, and hide no other."""
    is_anothers = any(name in each.helpers and each.root != found.root for each in _loaded)
    if "." in name or name in sys.modules or is_anothers:
        return False
    other = importlib.util.find_spec(name)
    return other is None or other.origin == str(found.path)


def _search_in(root: Path) -> None:
    """For what no import statement names, such as a module that pickle asks for."""
    if str(root) not in sys.path:
        sys.path.append(str(root))
        _added_roots.append(str(root))


def _explain(error: BaseException, path: Path, root: Path) -> str:
    """One line, at the deepest place in the user's own files."""
    places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((error.filename or "", error.lineno))
    own = [f"{file}:{line}" for file, line in places if Path(file).parent in (root, path.parent)]
    where = own[-1] if own else str(path)
    if isinstance(error, InputError):
        return f"{where}: {error}"
    remedy = "Mend that line."
    if isinstance(error, ImportError):
        remedy = "Install that, or import it inside the function that needs it."
    elif isinstance(error, SystemExit):
        remedy = 'Put what runs as a script under `if __name__ == "__main__":`.'
    cause = error.msg if isinstance(error, SyntaxError) else " ".join(str(error).split())
    return f"{where}: {type(error).__name__}: {cause.rstrip('.')}. {remedy}"


def _copy(each: Import) -> Import:
    """Some libraries, Numba among them, need a module's file to exist."""
    _copies.append(tempfile.TemporaryDirectory(prefix="testbed-import-"))
    root = Path(_copies[-1].name)
    for name, content in each.files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
    return replace(each, root=root)
