"""Whether compiled kernels serve in this process, and how they are compiled and kept.

Each kernel has a plain NumPy twin, which serves where Numba does not. A module of kernels loads
Numba, and is ready once it is imported. So import one only if `why_not_compiled()` is None.
"""

import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType
from typing import Any, TypeVar, cast

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    # Sums may be reordered, which lets them use vector instructions. NaN and infinity are kept.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
_FIRST_TIME = "Compiling the signal processing for this processor. That takes about 20 s, once."
_EVERY_TIME = (
    "The compiled code cannot be kept (%s), so every run compiles it. Set NUMBA_CACHE_DIR to a "
    "folder that you may write to."
)


@cache
def why_not_compiled() -> str | None:
    """Why the NumPy twins serve, with the remedy. None if the kernels do."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return "NUMBA_DISABLE_JIT is set. Unset it to use the kernels."
    try:
        import numba  # noqa: F401
    except (ImportError, OSError) as error:
        return (
            f"Numba cannot be loaded ({str(error).rstrip('.')}). If it has wheels for this host, "
            "run `pip install --only-binary :all: numba`."
        )
    return None


def part(function: Function) -> Function:
    """A function that only kernels call, and that is compiled into them."""
    import numba

    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def kernel(*types: str) -> Callable[[Function], Function]:
    """Compile a function now, or load it, for arguments of those types and no others.

    A type is Numba's, such as `f8` or `c8[::1]`. After `const`, an array may be read-only.
    """
    import numba

    from testbed.runtime.kept_code import KeptCode

    def prepare(function: Function) -> Function:
        # The kept file takes this name, so a change to any part makes another file.
        function.__qualname__ += "_" + fingerprint(function)
        signature = tuple(map(_numba_type, types))
        with numba.core.event.install_listener("numba:compile", _announcer()):
            compiled: Any = numba.njit(**_OPTIONS)(function)
            try:
                compiled._cache = KeptCode(function)  # As `enable_caching` does with Numba's own.
                compiled.compile(signature)
            except (RuntimeError, OSError) as error:
                _say_once(_EVERY_TIME % getattr(error, "strerror", "no folder is writable"))
                if not compiled.signatures:
                    compiled = numba.njit(signature, **_OPTIONS)(function)
        compiled.disable_compile()
        return cast(Function, compiled)

    return prepare


def fingerprint(function: Callable[..., Any]) -> str:
    """Changes with the function's code, that of every part that it calls, and their constants."""
    options = {name: sorted(v) if isinstance(v, set) else v for name, v in _OPTIONS.items()}
    pieces = [options, *_ingredients(function, set())]
    return hashlib.sha256(repr(pieces).encode()).hexdigest()[:16]


def _ingredients(function: Any, seen: set[object]) -> Iterator[object]:
    """As they are loaded, since a file may have been edited meanwhile."""
    seen.add(function)
    code: CodeType = function.__code__
    yield code.co_code, code.co_consts, code.co_names, function.__defaults__
    for name in code.co_names:
        value = function.__globals__.get(name)
        if called := getattr(value, "py_func", None):
            yield from () if called in seen else _ingredients(called, seen)
        elif getattr(value, "__name__", "").startswith("testbed."):
            raise TypeError(f"{code.co_name} must import what it uses of {name} by name")
        else:
            yield getattr(value, "_fields", None) or getattr(value, "__name__", value)


def _numba_type(text: str) -> object:
    from numba import types

    name, bracket, axes = text.removeprefix("const ").partition("[")
    if not bracket:
        return getattr(types, name)
    return types.Array(getattr(types, name), axes.count(",") + 1, "C", text.startswith("const "))


def _announcer() -> Any:
    from numba.core.event import Listener

    class Announcer(Listener):
        def on_start(self, _event: object) -> None:
            _say_once(_FIRST_TIME)

        def on_end(self, _event: object) -> None:
            """Nothing more needs saying."""

    return Announcer()


@cache
def _say_once(text: str) -> None:
    log.warning("%s", text)
