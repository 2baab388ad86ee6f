"""Callers' values as plain Python, however NumPy, PyTorch or MATLAB has wrapped them.

`scipy.io.loadmat` gives a number as a (1, 1) array, a vector as (1, n) or (n, 1), and a word as an
array of one string. Whole numbers come as floats, or as 8-bit integers that would overflow.
"""

import re
from collections.abc import Iterable, Mapping, Set
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError

_OWN_SCALARS = frozenset({type(None), bool, int, float, str})
_FIELD_NAME = re.compile(r":[^:]*:")
_POINTER = re.compile(r"[OPXz&]|Z(?![efdg])")
"""In a buffer's format (PEP 3118, and ctypes' z and Z). Z before a float's letter is complex."""


def from_tensor(given: Any, same_bytes: bool = False) -> Any:
    """A tensor of PyTorch, JAX or the like as a NumPy array. Anything else stays as it is.

    Numbers of a type that NumPy lacks, such as bfloat16, are widened, unless `same_bytes`.
    """
    if isinstance(given, np.ndarray | np.generic) or not hasattr(type(given), "__dlpack__"):
        return given
    try:
        # With `force`, PyTorch drops the gradient, leaves the GPU and carries out a lazy conj().
        return given.numpy(force=True) if hasattr(given, "detach") else np.asarray(given)
    except (TypeError, RuntimeError) as error:
        if not same_bytes:
            with suppress(AttributeError, TypeError, RuntimeError):
                return np.array(given.tolist())
        raise InputError(
            f"NumPy cannot take this tensor: {str(error).rstrip('.')}. Give a dense one of a usual "
            "type, as from .to_dense() or .float()."
        ) from None


def raw_bytes(name: str, given: Any) -> bytes:
    """The bytes of any buffer, array or tensor, or an InputError about that argument."""
    if type(given) is bytes:
        return given
    try:
        view = memoryview(from_tensor(given, same_bytes=True))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is bytes, not {getattr(given, 'dtype', type(given).__name__)}. Use "
            "text.encode(), bytes([1, 2]) or an array of numbers."
        ) from None
    if _POINTER.search(_FIELD_NAME.sub("", view.format)):
        raise InputError(
            f"{name} holds objects, whose bytes are only addresses in memory. Give numbers of one "
            "type, as from .astype(float)."
        )
    require_unmasked(name, given)
    return view.tobytes()


def has_masked_items(given: Any) -> bool:
    """NumPy loads `ma` when it is first used, which would delay a node's first answer."""
    is_subclass = isinstance(given, np.ndarray) and type(given) is not np.ndarray
    return is_subclass and bool(np.ma.is_masked(given))


def require_unmasked(name: str, given: Any) -> None:
    """What lies under a masked array's mask is not meant to be used."""
    if has_masked_items(given):
        raise InputError(f"{name} has masked items. Give them a value, with .filled(0).")


def scalar(given: Any) -> Any:
    """The Python value in a NumPy scalar, or in an array or tensor of one.

    Any other tensor becomes an array, and anything else stays as it is.
    """
    if type(given) in _OWN_SCALARS:  # Nearly all are, and the rest is slow.
        return given
    given = from_tensor(given)
    if isinstance(given, np.generic | np.ndarray) and given.size == 1:
        return scalar(given.item()) if given.dtype == object else given.item()
    return given


def as_whole(given: Any) -> Any:
    """The same, with a float that is a whole number as an int."""
    value = scalar(given)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def real(name: str, given: object) -> float:
    """One real number, or an InputError about that argument."""
    if type(given) is float or type(given) is int:  # Nearly all are, and the rest is slow.
        return given
    value = scalar(given)
    if not isinstance(value, Real):
        raise InputError(f"{name} is {_shown(given)}. Give one real number.", name)
    return int(value) if isinstance(value, Integral) else float(value)


def whole(name: str, given: object) -> int:
    """One whole number, or an InputError about that argument."""
    if type(given) is int:
        return given
    value = as_whole(given)
    if not isinstance(value, int):
        raise InputError(f"{name} is {_shown(given)}. Give one whole number.", name)
    return int(value)


def vector(given: Any) -> NDArray[Any]:
    """An array, in which a single row or column of a matrix has become one-dimensional."""
    if type(given) is np.ndarray and given.ndim == 1:
        return given
    given = from_tensor(given)
    is_collection = isinstance(given, Iterable) and not isinstance(given, np.ndarray | str | bytes)
    try:
        values = np.asarray([scalar(item) for item in given] if is_collection else given)
    except ValueError:  # Its rows differ in length.
        return np.zeros(0, object)
    is_vector = values.ndim > 1 and values.size in (0, *values.shape)
    return values.ravel() if is_vector else values


def plain(given: Any) -> Any:
    """As JSON can hold it: arrays, sets and tuples become lists, and scalars Python's own."""
    value = scalar(given)
    if isinstance(value, Mapping):
        return {scalar(key): plain(item) for key, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        items = vector(value) if isinstance(value, np.ndarray) else value
        return [plain(item) for item in (sorted(items) if isinstance(items, Set) else items)]
    return value


def _shown(given: object) -> str:
    return f"an array of the shape {given.shape}" if isinstance(given, np.ndarray) else repr(given)
