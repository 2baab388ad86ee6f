"""Recorded values in each kind of file, from a trial database with no lab."""

import json
import struct
import tracemalloc
import zlib

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from basestation.cli import execute
from tests.support.stored import store_trial

STAMP_NS = 1_800_000_000_000_000_001


@pytest.fixture
def export(tmp_path, capsys):
    """Given each round's values, it returns the file and what the command printed as JSON."""

    def export(kind, rounds, **trial):
        out = tmp_path / f"table.{kind}"
        words = ["trials", "export", store_trial(tmp_path, rounds, **trial).id, "--json"]
        assert execute([*words, "--data", str(tmp_path), "--out", str(out)]) == 0
        return out, json.loads(capsys.readouterr().out)

    return export


def each(name, values):
    return [{name: value} for value in values]


def test_pandas_reads_a_csv_as_it_was_recorded(export):
    rounds = [
        {"word": b"\x1e\x05", "delay": -np.inf, "stamp": STAMP_NS, "taps": np.array([np.inf, 1])},
        {"word": b"\x00\x12", "delay": 0.1},
    ]
    table = pd.read_csv(export("csv", rounds)[0], dtype_backend="numpy_nullable")
    assert table.word.tolist() == ["hex:1e05", "hex:0012"]
    assert (table.delay.tolist(), table.stamp[0]) == ([-np.inf, 0.1], STAMP_NS)
    assert json.loads(table.taps[0]) == [np.inf, 1]


@pytest.mark.parametrize("kind", ["npz", "mat"])
@pytest.mark.parametrize(
    ("recorded", "column"),
    [
        ([1, np.inf, None], np.array([1, np.inf, np.nan])),
        ([STAMP_NS, STAMP_NS + 1], np.array([STAMP_NS, STAMP_NS + 1])),
        ([STAMP_NS, None], np.array([STAMP_NS, -(2**63)])),
        ([2**64 - 1, 1], np.array([2**64 - 1, 1], np.uint64)),
        ([{"n1": 1 + 2j}, 0.5, {}], np.array([1 + 2j, 0.5, np.nan])),
    ],
)
def test_numbers_stay_numbers(export, kind, recorded, column):
    path, said = export(kind, each("x", recorded))
    read = np.load(path)["x"] if kind == "npz" else loadmat(path)["x"][:, 0]
    np.testing.assert_array_equal(read, column, strict=True)
    assert bool(said["notes"]) == (-(2**63) in column.tolist())


def test_an_npz_of_numbers_text_and_bytes_is_a_data_frame(export):
    path, said = export("npz", [{"word": b"\x10\x00", "gain": 1j, "train/loss": 2, "t": "é"}, {}])
    table = pd.DataFrame(dict(np.load(path)))
    first = table.iloc[0]
    assert (bytes.fromhex(first.word), first.gain, first["train/loss"]) == (b"\x10\x00", 1j, 2)
    assert (table.t.tolist(), said["renamed"]) == (["é", ""], {})


def test_arrays_of_one_shape_are_stacked_in_an_npz(export):
    taps = np.array([[1j, np.inf]], np.complex64)
    file = np.load(export("npz", [{"taps": taps, "list": [1, 2]}, {"taps": 2j * taps.imag}])[0])
    np.testing.assert_array_equal(file["taps"][0], taps, strict=True)
    np.testing.assert_array_equal(file["list"], [[1, 2], [np.nan, np.nan]])


@pytest.mark.parametrize(
    "recorded",
    [
        [np.arange(2), np.ones((1, 3), np.float32)],
        [np.array([STAMP_NS]), None],
        [STAMP_NS, 0.5],
        ["long" * 300, None, None],
    ],
)
def test_cells_that_one_array_would_change_or_swell_are_kept_apart(export, recorded):
    path, said = export("npz", each("x", recorded), receivers=2)
    file = np.load(path)
    for member, value in zip(file["x"][1::2], recorded, strict=True):
        if value is None:
            assert member == ""
        else:
            np.testing.assert_array_equal(file[member], np.array(value), strict=True)
    assert sum("/" in name for name in file) == sum(value is not None for value in recorded)
    assert "file[file['x'][row]]" in said["notes"][0]


@pytest.mark.parametrize("recorded", [[1, "1"], [10**30, 1], ["a\0"], [{"a": np.inf}, [1, [2]]]])
def test_what_numpy_has_no_type_for_is_json(export, recorded):
    path, said = export("npz", each("x", recorded))
    assert [json.loads(cell) for cell in np.load(path)["x"]] == recorded
    assert "as JSON" in said["notes"][0]


@pytest.mark.parametrize("kind", ["npz", "mat"])
def test_one_wide_value_does_not_widen_every_row(export, kind, rng):
    symbols = rng.normal(size=(1000, 2)) @ [1, 1j]
    export(kind, [{}])  # Its modules load.
    tracemalloc.start()
    export(kind, [{"symbols": symbols}, *[{}] * 300], receivers=3)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 903 * symbols.nbytes / 3


def test_a_mat_has_a_cell_for_each_array(export):
    arrays = [np.arange(6, dtype=">i2").reshape(1, 2, 3), np.array([[1j, np.inf]], np.complex64)]
    others = [b"\x10\x00", [1, 2], np.array([True]), STAMP_NS, "text", {"a": 1}, None]
    path, said = export("mat", each("x", arrays + others))
    cells = loadmat(path)["x"][:, 0]
    np.testing.assert_array_equal(cells[0], arrays[0].astype(np.int16), strict=True)
    np.testing.assert_array_equal(cells[1], arrays[1], strict=True)
    assert [(cell.dtype.name, cell.tolist()) for cell in cells[2:6]] == [
        ("uint8", [[16, 0]]),
        ("float64", [[1, 2]]),
        ("uint8", [[1]]),
        ("int64", [[STAMP_NS]]),
    ]
    assert (cells[6].item(), cells[7].item(), cells[8].size) == ("text", '{"a": 1}', 0)
    assert "as JSON" in said["notes"][0]


def test_text_in_a_mat_has_one_unit_for_each_character(export):
    """Octave reads as many units of the encoding as the array has characters."""
    label, face = "Büro 5 µs run12", "σ \N{GRINNING FACE}!"
    path, _ = export("mat", [{"face": face}], label=label)
    assert [loadmat(path)[name][0, 0].item() for name in ("label", "face")] == [label, face]
    rest, inflated = path.read_bytes()[128:], b""
    while rest:
        (size,) = struct.unpack_from("<I", rest, 4)
        inflated, rest = inflated + zlib.decompress(rest[8 : 8 + size]), rest[8 + size :]
    assert label.encode("utf-16-le") in inflated
    assert face.encode("utf-32-le") in inflated


@pytest.mark.parametrize(
    ("kind", "renamed"),
    [
        ("csv", {"value_seed": "seed"}),
        ("npz", {"value_seed": "seed", "a_b_npy": "a_b.npy", "cells_a": "cells/a", "_": ""}),
        ("mat", {"sigma": "σ", "Delta_t": "Δ t", "xend": "end", "a_b_2": "a b", "x2": "2"}),
        ("mat", {"n" * 63: "n" * 64, "n" * 61 + "_2": "n" * 65, "Buro": "Büro"}),
    ],
)
def test_an_export_says_what_it_renamed(export, kind, renamed):
    values = {name: number for number, name in enumerate([*renamed.values(), "a_b"])}
    path, said = export(kind, [values])
    assert said["renamed"] == renamed
    file = {"csv": pd.read_csv, "npz": np.load, "mat": loadmat}[kind](path)
    assert [file[name].item() for name in (*renamed, "a_b")] == list(values.values())


def test_it_says_so_in_the_terminal_too(tmp_path, capsys):
    words = ["trials", "export", store_trial(tmp_path, [{"σ": 1}]).id, "--data", str(tmp_path)]
    assert execute([*words, "--out", str(tmp_path / "t.mat")]) == 0
    assert "'σ' is named 'sigma'" in capsys.readouterr().err
