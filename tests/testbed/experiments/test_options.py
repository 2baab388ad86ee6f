"""An option arrives as its user meant it, or is refused."""

import enum
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.typing import NDArray

from testbed import InputError
from testbed.experiments.named import NamedExperiment
from testbed.experiments.sending import sendable

INFINITY = float("inf")


class Way(enum.Enum):
    UP = "up"


@dataclass
class Typed:
    count: int = 1
    level: float | None = None
    on: bool = False
    name: str = ""
    log: str | None = "a.txt"
    how: Literal["up", "down"] = "up"
    way: Way | None = None
    sizes: tuple[int, ...] = ()
    names: list[str] = field(default_factory=list)
    taps: NDArray[np.float64] | None = None
    key: bytes = b""


class Untyped:
    def __init__(
        self,
        rate=0.5,
        anything=None,
        levels=[0.5, 1.0],  # noqa: B006
        tags=["a"],  # noqa: B006
        taps=np.ones(2),  # noqa: B008
        file="a.txt",
        folder=Path("a"),
        gain=1j,
    ):
        pass


class Unresolved:
    """As under `from __future__ import annotations`, with imports for a type checker alone."""

    def __init__(
        self,
        clip: "bool | None" = None,
        tag: "str | None" = None,
        sizes: "Sequence[float]" = (),  # noqa: F821
        model: "absent.Model | None" = None,  # noqa: F821
    ):
        pass


class Model(pydantic.BaseModel):
    rate: float = 1
    count: int = pydantic.Field(1, gt=0)


AS_TYPED = [
    (Typed, "count", "128", 128),
    (Typed, "count", "1e3", 1000),
    (Typed, "level", "-3", -3.0),
    (Typed, "level", "null", None),
    (Typed, "level", "inf", INFINITY),
    (Typed, "on", "yes", True),
    (Typed, "name", "007", "007"),
    (Typed, "name", "None", "None"),
    (Typed, "log", "None", None),
    (Typed, "log", "'None'", "None"),
    (Typed, "log", "1.10", "1.10"),
    (Typed, "how", "down", "down"),
    (Typed, "way", "up", Way.UP),
    (Typed, "sizes", "1,2", (1, 2)),
    (Typed, "sizes", "3", (3,)),
    (Typed, "names", "['alpha','beta']", ["alpha", "beta"]),
    (Typed, "names", "[alpha,beta]", ["alpha", "beta"]),
    (Typed, "names", "alpha, beta", ["alpha", "beta"]),
    (Typed, "names", "1.10,2", ["1.10", "2"]),
    (Typed, "names", "", []),
    (Typed, "taps", "[1, 2.5]", np.array([1, 2.5])),
    (Typed, "key", "b'\\xff'", b"\xff"),
    (Untyped, "rate", "1", 1.0),
    (Untyped, "anything", "7", 7),
    (Untyped, "anything", "False", False),
    (Untyped, "anything", "FALSE", False),
    (Untyped, "anything", "seven", "seven"),
    (Untyped, "anything", "'7'", "7"),
    (Untyped, "anything", "", ""),
    (Untyped, "anything", "1,2", [1, 2]),
    (Untyped, "anything", "{1: (2, 3j)}", {1: (2, 3j)}),
    (Untyped, "levels", ".5,.7", [0.5, 0.7]),
    (Untyped, "tags", "1.10", ["1.10"]),
    (Untyped, "taps", "1,2", np.array([1.0, 2.0])),
    (Untyped, "taps", "1,1j", np.array([1, 1j])),
    (Untyped, "folder", "b", Path("b")),
    (Untyped, "gain", "1+2j", 1 + 2j),
    (Unresolved, "clip", "False", False),
    (Unresolved, "tag", "1.10", "1.10"),
    (Unresolved, "sizes", "1,2", [1.0, 2.0]),
    (Model, "rate", "0.5", 0.5),
]


@pytest.mark.parametrize(("maker", "name", "text", "value"), AS_TYPED)
def test_typed_text_is_read_by_its_type_and_is_the_same_once_stored(maker, name, text, value):
    named = NamedExperiment("mine", maker)
    assert repr(named.check({}, {name: text})[name]) == repr(value)
    stored = json.loads(json.dumps(named.fixed({}, {name: text}), allow_nan=False))
    default = getattr(maker(), name, None)
    assert repr(named.check(*stored).get(name, default)) == repr(value)


@pytest.mark.parametrize(
    ("maker", "name", "text", "says"),
    [
        (Typed, "count", "1.5", "valid integer"),
        (Typed, "how", "left", "'up' or 'down'"),
        (Typed, "level", "nan", "NaN"),
        (Typed, "level", "0,5", "valid number"),
        (Typed, "sizes", "1,000", "one number or a list"),
        (Typed, "names", "[['a']]", "valid string"),
        (Typed, "taps", "a,b", "list of numbers"),
        (Untyped, "file", "None", "None or a word"),
        (Untyped, "anything", "[a,b]", "text or a list"),
        (Model, "count", "0", "greater than 0"),
    ],
)
def test_what_is_wrong_or_could_mean_two_things_is_refused_by_name(maker, name, text, says):
    with pytest.raises(InputError, match=f"option '{name}'.*{says}"):
        NamedExperiment("mine", maker).check({}, {name: text})


def test_json_is_taken_as_it_is_and_its_text_is_read_only_where_no_text_would_do():
    named = NamedExperiment("mine", Typed)
    assert named.check({"log": "None", "count": "3", "sizes": "1,2"}) == {
        "count": 3,
        "log": "None",
        "sizes": (1, 2),
    }
    named = NamedExperiment("mine", Untyped)
    assert named.check({"anything": "1.10"}) == {"anything": "1.10"}
    assert "the text 'False'" in named.notes(named.fixed({"anything": "False"}))[0]
    assert named.notes(named.fixed({"anything": "seven", "file": "7"})) == []


def test_defaults_stay_as_they_were_when_the_options_were_fixed():
    class Before:
        def __init__(self, limit=INFINITY, taps=np.ones(2), pairs=[(1, 2)], act=print):  # noqa: B006, B008
            self.pairs = list(pairs)
            pairs.pop()

    class After:
        def __init__(self, limit=1.0, taps=np.zeros(3), pairs=()):  # noqa: B008
            pass

    named = NamedExperiment("mine", Before)
    fixed = named.fixed({})
    assert named.make(*fixed).pairs == [(1, 2)]
    assert named.fixed({}) == fixed == ({"limit": "inf", "taps": [1, 1], "pairs": [[1, 2]]}, {})
    again = NamedExperiment("mine", After).check(*fixed)
    assert (again["limit"], again["taps"].tolist()) == (INFINITY, [1, 1])


leaves = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.complex_numbers(allow_nan=False, allow_infinity=False)
    | st.text()
    | st.binary()
)


@given(
    st.just(INFINITY)
    | st.recursive(
        leaves, lambda inner: st.lists(inner) | st.dictionaries(leaves, inner), max_leaves=6
    )
)
def test_a_python_callers_value_arrives_as_it_is(value):
    sent = json.loads(json.dumps(sendable({"anything": value}), allow_nan=False))
    arrived = NamedExperiment("mine", Untyped).check(*sent).get("anything")
    assert (arrived, type(arrived) is str) == (value, type(value) is str)
