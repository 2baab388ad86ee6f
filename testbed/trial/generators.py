"""The states of the global generators, which on the fast lab the nodes share with `run`."""

import random
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

Name = Literal["python", "numpy"]
_WORDS = 624


class Twister(NamedTuple):
    """A Mersenne Twister's 32-bit words, its place among them, and a normal draw in reserve."""

    words: Annotated[bytes, Field(min_length=4 * _WORDS, max_length=4 * _WORDS)]
    place: Annotated[int, Field(ge=0, le=_WORDS)]
    spare: float | None


def states() -> dict[Name, Twister]:
    """NumPy's is left out if the user has put another kind of generator in its place."""
    _, (*words, place), spare = random.getstate()
    found: dict[Name, Twister] = {"python": Twister(np.array(words, "<u4").tobytes(), place, spare)}
    numpys: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    if numpys["bit_generator"] == "MT19937":
        key, place = numpys["state"]["key"].astype("<u4"), numpys["state"]["pos"]
        spare = numpys["gauss"] if numpys["has_gauss"] else None
        found["numpy"] = Twister(key.tobytes(), place, spare)
    return found


def restore(given: Mapping[Name, Twister]) -> None:
    """The inverse of `states`, for any of them."""
    for name, (data, place, spare) in given.items():
        words: Any = np.frombuffer(data, "<u4")
        if name == "python":
            random.setstate((random.Random.VERSION, (*words.tolist(), place), spare))
        else:
            np.random.set_state(("MT19937", words, place, spare is not None, spare or 0.0))  # noqa: NPY002
