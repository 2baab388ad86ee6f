"""How a kernel's machine code is kept on disk. Importing this loads Numba.

Numba chooses the folder, and turns code into bytes and back. Its own files will not do. It runs a
damaged one unchecked. It also numbers them through an index that has no lock, so two processors
that compile at once can take the same number, and one then gets the other's code.
"""

# Numba has no annotations for these parts.
# mypy: allow-untyped-calls

import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.runtime.nrt import rtsys

from testbed.runtime.files import write_atomically

_DIGEST_BYTES = hashlib.sha256().digest_size


class KeptCode(FunctionCache):
    """One function's cache. Raises RuntimeError if no folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(Path(self.cache_path), function.__qualname__)

    def load_overload(self, sig: object, target_context: object) -> object:
        """Finished code needs only Numba's allocator.

        Numba's own method first readies the whole compiler, which doubles the time to load.
        """
        rtsys.initialize(target_context)
        return self._load_overload(sig, target_context)


class _CheckedFiles:
    """Each file is named after all that its code depends on, and begins with its SHA-256."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: object) -> object:
        """None if the file is missing or damaged. Numba then compiles, and calls `save`."""
        try:
            kept = self._path(key).read_bytes()
        except OSError:
            return None
        digest, code = kept[:_DIGEST_BYTES], kept[_DIGEST_BYTES:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == digest else None

    def save(self, key: object, compiled: object) -> None:
        code = serialize.dumps(compiled)
        try:
            write_atomically(self._path(key), hashlib.sha256(code).digest() + code)
        except PermissionError:
            # Windows cannot replace the file while a process that was quicker is reading it.
            if self.load(key) is None:
                raise

    def _path(self, key: object) -> Path:
        """Numba's key holds the arguments' types, and the processor with its features."""
        abi_flags = getattr(sys, "abiflags", "")  # Windows has none.
        target = repr((key, numba.__version__, sys.implementation.cache_tag, abi_flags))
        return self._folder / f"{self._name}.{hashlib.sha256(target.encode()).hexdigest()[:16]}.nbc"
