"""Payloads and values, with no lab."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from testbed import InputError, Reply, Request
from testbed.experiments import payload, values
from testbed.link.frame import Kind


@given(st.binary(max_size=40), st.integers(0, 32_768), st.booleans())
def test_padding_does_not_show_in_a_payload(own, symbols, coherent):
    wrapped = payload.wrap(Kind.EXPERIMENT, own, symbols, coherent)
    assert payload.unwrap(Kind.EXPERIMENT, wrapped) == (own, symbols)
    assert len(wrapped) >= 16 * coherent
    assert payload.unwrap(Kind.EXPERIMENT, wrapped[: len(own) + 3]) is None


def test_the_fields_are_as_the_air_interface_says():
    assert payload.wrap(Kind.EXPERIMENT, b"hi", 300, False).hex() == "012c00026869"


leaves = st.one_of(
    st.none(),
    st.integers(),
    st.floats(allow_nan=False),
    st.complex_numbers(allow_nan=False),
    st.text(),
    st.binary(),
)
reports = st.recursive(
    leaves,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(leaves, inner),
    max_leaves=8,
)


@given(reports)
def test_a_report_comes_back_as_it_was_given_and_can_be_stored(report):
    assert values.unpack(values.pack(report)) == report
    json.dumps(values.to_plain(report), allow_nan=False, ensure_ascii=False).encode()


@given(
    arrays.arrays(
        st.sampled_from(["i1", "u8", "f4", "c16", "?"]), arrays.array_shapes(min_dims=0, min_side=0)
    )
)
def test_so_does_an_array(array):
    back = values.unpack(values.pack({"mine": array.T}))["mine"]
    np.testing.assert_array_equal(back, array.T, strict=True)
    assert back.flags.writeable


def test_stored_values_are_plain_json():
    given_ = {"a": np.array([[1 + 2j]]), 3: np.float32("nan"), "b": {2, 1}}
    assert values.keep(given_, "it").plain == {"a": [[[1, 2]]], "3": None, "b": [1, 2]}


@pytest.mark.parametrize(
    ("make", "says"),
    [
        (lambda: values.pack(np.zeros(200_000)), "limit of 1 MB"),
        (lambda: Reply(b"bits"), "row of numbers"),
        (lambda: Reply(np.ones((2, 2))), "row of numbers"),
        (lambda: Reply([1e99]), "infinite"),
        (lambda: payload.wrap(Kind.EXPERIMENT, bytes(4093), 0, False), "limit of 4092"),
        (lambda: Request(5), "is bytes"),
        (lambda: Request(b"", 32_769), "0 to 32768"),
        (lambda: Request(b"", 1, []), "nobody could reply"),
    ],
)
def test_what_cannot_be_sent_is_refused(make, says):
    with pytest.raises(InputError, match=says):
        make()
