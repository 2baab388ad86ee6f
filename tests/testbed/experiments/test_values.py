"""What a user gives as a value, a report, symbols or a payload is kept as it was, or refused."""

import ctypes
import enum
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from basestation.models import Round
from testbed import InputError, Reply, Request
from testbed.experiments import values
from tests.testbed.experiments.test_interface import reports

pytestmark = pytest.mark.numpy1


class Tensor:
    """What PyTorch 2.13's tensors do for NumPy, with their errors."""

    def __init__(self, items, requires_grad=False, is_bfloat16=False, is_sparse=False):
        self._array = np.array(items, np.float32)
        self.requires_grad, self.is_bfloat16, self.is_sparse = requires_grad, is_bfloat16, is_sparse

    def __dlpack__(self, **options):
        return self.numpy().__dlpack__(**options)

    def __array__(self, dtype=None):
        return self.numpy()

    def __iter__(self):
        return (Tensor(item, self.requires_grad, self.is_bfloat16) for item in self._array)

    def detach(self):
        return Tensor(self._array, False, self.is_bfloat16)

    def numpy(self, *, force=False):
        if self.is_sparse:
            raise TypeError("can't convert Sparse layout tensor to numpy.")
        if self.requires_grad and not force:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        if self.is_bfloat16:
            raise TypeError("Got unsupported ScalarType BFloat16")
        return self._array

    def tolist(self):
        if self.is_sparse:
            raise RuntimeError("Cannot access data pointer of Tensor that doesn't have storage")
        return self._array.tolist()


def nested(levels):
    return {"in": nested(levels - 1)} if levels else np.inf


def stored_and_read(value):
    kept = values.keep(value, "it")
    typed = {} if kept.typed is None else {"x": kept.typed}
    lists = {"acknowledged": [], "uncertain": [], "replied": []}
    text = Round(
        sequence=0, values={"x": kept.plain}, typed_values=typed, **lists
    ).model_dump_json()
    json.loads(text, parse_constant=pytest.fail)
    return Round.model_validate_json(text).values_as_recorded()["x"]


@given(st.lists(reports, max_size=2))
def test_a_value_comes_back_from_its_round_as_it_was(value):
    try:
        back = stored_and_read(value)
    except InputError as error:
        assert "keys that are the same as text" in str(error)  # noqa: PT017
    else:
        assert repr(back) == repr(value)


@pytest.mark.parametrize(
    "value",
    [
        *(np.nan, -np.inf, complex(np.inf, -0.0), b"\x10\x00", -(10**400), {1: {2}}, nested(60)),
        np.array([[np.nan, 1j]], np.complex64),
        np.array([2**64 - 1], np.uint64),
        np.zeros((0, 3), np.int8),
    ],
    ids=lambda value: type(value).__name__,
)
def test_so_does_what_json_has_no_word_for(value):
    assert repr(stored_and_read(value)) == repr(value)


def test_the_two_forms_are_as_the_manual_says():
    kept = values.keep([np.inf, b"\x1e\x05", 2**53 + 1, 1 + 2j, np.array([1], "<i2")], "it")
    assert kept.plain == [None, "1e05", 2**53 + 1, [1, 2], [1]]
    assert kept.typed == [
        {"float": "Infinity"},
        {"bytes": "HgU="},
        {"int": "9007199254740993"},
        {"complex": [1, 2]},
        {"array": ["<i2", [1], "AQA="]},
    ]


@pytest.mark.parametrize("value", [1, True, np.float32(0.5), np.array(2), "é", {"a": [None, 1.5]}])
def test_what_json_holds_is_not_stored_twice(value):
    kept = values.keep(value, "it")
    assert (kept.plain, kept.typed) == (value, None)


def test_a_value_is_kept_as_it_was_when_it_was_given():
    weights = np.zeros(2)
    kept = values.keep({"weights": weights}, "it")
    weights += 1
    assert kept.value["weights"].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("value", "says"),
    [
        ({1: "a", "1": "b"}, "keys that are the same as text"),
        ({"\udc80": 1}, "not valid Unicode"),
        (nested(61), "60 levels"),
        (10**5000, "4,000 digits"),
        (np.longdouble(1), "long double"),
        ({1, "a"}, "cannot be put in order"),
        ({frozenset([1]): 2}, "frozenset as a key"),
        (Tensor([1], is_sparse=True), "to_dense"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_not_come_back_is_refused(value, says):
    with pytest.raises(InputError, match=says):
        values.keep(value, "it")


def test_a_report_has_no_numbers_from_under_a_mask_and_may_hold_an_enum():
    report = [np.ma.array([1.0, 2.0], mask=[False, True]), enum.Enum("Side", {"UP": "up"}).UP]
    assert values.unpack(values.pack(report)) == [[1.0, None], "up"]


@pytest.mark.parametrize("kind", [{}, {"requires_grad": True}, {"is_bfloat16": True}])
def test_a_tensor_is_taken_for_its_numbers(kind):
    assert Reply(Tensor([1, -0.5], **kind)).symbols.tolist() == [1, -0.5]
    assert Reply([Tensor(1, **kind), 2]).symbols.tolist() == [1, 2]
    assert values.unpack(values.pack(Tensor([[1, 2]], **kind))).tolist() == [[1, 2]]
    assert values.keep(Tensor(0.5, **kind), "it")[:3] == (0.5, 0.5, None)


def test_a_payload_has_the_bytes_of_its_own_type():
    assert Request(Tensor([1], requires_grad=True)).payload == np.float32(1).tobytes()
    fields = np.ones(1, [("Offset", "u1"), ("z", "<c8")])
    assert Request(fields).payload == fields.tobytes()


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: Request(np.array([0.5, True], object)), "addresses in memory"),
        (lambda: Request(np.zeros(1, [("a", "u1"), ("b", object)])), "addresses in memory"),
        (lambda: Request((ctypes.c_char_p * 1)(b"text")), "addresses in memory"),
        (lambda: Request(np.zeros(1, "datetime64[s]")), "is bytes, not datetime64"),
        (lambda: Request(Tensor([1], is_bfloat16=True)), r"BFloat16.*\.float\(\)"),
        (lambda: Request(np.ma.array([1, 2], mask=[0, 1])), "masked"),
        (lambda: Reply(np.ma.array([1, 2], mask=[0, 1])), "masked"),
        (lambda: Reply({0: 1.0}), "is a dict"),
        (lambda: Reply({1, -1}), "is a set"),
    ],
)
def test_what_would_go_on_the_air_as_something_else_is_refused(make, says):
    with pytest.raises(InputError, match=says):
        make()
