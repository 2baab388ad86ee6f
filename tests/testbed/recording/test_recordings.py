"""Recordings written here as another program would, from the documented fields alone."""

import gc
import json
import os
import re
import tarfile
import weakref
import zipfile
from unittest.mock import Mock

import numpy as np
import pytest
from sigmf import fromfile

from testbed import JointDecoder, read_acks
from testbed.codes import codebook
from testbed.config.air import AirConfig
from testbed.decoders import DECODERS, RoundDecoder
from testbed.errors import InputError
from testbed.recording.acks import find_acks
from testbed.recording.extension import Annotation
from testbed.recording.reader import open_recording
from testbed.recording.writer import AckWriter, seal
from tests.support.labs import ROOT
from tests.support.modulator import collide
from tests.testbed.recording.commands import run

BOOK = codebook("collision", 7)


def write(folder, samples, annotations=(), datatype="cf32_le", captures=None, **header):
    kind, _, order = datatype[1:].partition("_")
    dtype = np.dtype(f"{'>' if order == 'be' else '<'}{kind[0]}{int(kind[1:]) // 8}")
    rails = np.asarray(samples, complex).view(float)
    if dtype.kind != "f":
        half = 2 ** (8 * dtype.itemsize - 1)
        rails = np.rint(rails / abs(rails).max() * 0.9 * half) + half * (dtype.kind == "u")
    rails.astype(dtype).tofile(folder / "r.sigmf-data")
    metadata = {
        "global": {"core:datatype": datatype, "core:version": "1.0.0", "core:sample_rate": 1e6}
        | header,
        "captures": captures or [{"core:sample_start": 0}],
        "annotations": list(annotations),
    }
    (folder / "r.sigmf-meta").write_text(json.dumps(metadata))
    return folder / "r.sigmf-meta"


@pytest.fixture
def windows(rng):
    collisions = [
        collide(rng, BOOK, (32, 45), 0.2, 0.1, replied=r) for r in ([1, 5], [], [2, 3, 7])
    ]
    notes = [
        {
            "core:label": "ack",
            "core:sample_start": 688 * number,
            "core:sample_count": 688,
            "collision:code": "collision",
            "collision:receivers": 7,
            "collision:ack_symbols": 140,
            "collision:cover": collision.cover,
            "collision:first_symbol": 64.0,
            "collision:samples_per_symbol": 4,
            "collision:rolloff": 0.35,
        }
        for number, collision in enumerate(collisions)
    ]
    return np.concatenate([collision.samples for collision in collisions]), notes


def verdicts(path):
    with open_recording(path) as recording:
        return [ack.decoder().decode(ack.decoded_part).verdict for ack in find_acks(recording)]


def decoded(path):
    return [verdict.acknowledged for verdict in verdicts(path)]


SENT = [(1, 5), (), (2, 3, 7)]
WIDE = [
    f"c{kind}_{order}"
    for kind in ("f32", "f64", "i32", "i16", "u32", "u16")
    for order in ("le", "be")
]


@pytest.mark.numpy1
@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_complex_datatype(datatype, windows, tmp_path):
    assert decoded(write(tmp_path, *windows, datatype)) == SENT


@pytest.mark.parametrize(
    "name", ["r", "r.sigmf-data", ".", "a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"]
)
def test_pairs_and_archives(name, windows, tmp_path):
    write(tmp_path, *windows)
    files = sorted(tmp_path.iterdir())
    if name.endswith("zip"):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for file in files:
                archive.write(file, f"r/{file.name}")
    elif name.startswith("a."):
        with tarfile.open(tmp_path / name, "w:" + name[8:]) as archive:
            for file in files:
                archive.add(file, f"r/{file.name}")
    assert decoded(tmp_path / name) == SENT
    if name.startswith("a."):
        whole = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(whole[: len(whole) // 3])
        with pytest.raises(InputError, match="truncated"):
            decoded(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_saved_by_an_editor(encoding, windows, tmp_path):
    path = write(tmp_path, *windows)
    path.write_text(path.read_text(), encoding)
    assert decoded(path) == SENT


def test_samples_that_the_recorder_lost_spoil_only_their_window(windows, tmp_path):
    captures = [
        {"core:sample_start": 0, "core:global_index": 100},
        {"core:sample_start": 688, "core:global_index": 9000},
        {"core:sample_start": 1000, "core:global_index": 9999},
    ]
    assert [v.reason for v in verdicts(write(tmp_path, *windows, captures=captures))] == [
        None,
        "gap",
        None,
    ]


@pytest.mark.parametrize(
    ("damage", "says"),
    [
        (lambda x, n: (x, []), "no ACK annotations"),
        (lambda x, n: (x, n, "rf32_le"), "real-valued"),
        (lambda x, n: (x[:600], n), "truncated"),
        (lambda x, n: (x[:0], n), "empty"),
        (lambda x, n: (x, [n[0] | {"collision:cover": "x"}]), "collision:cover"),
        (lambda x, n: (x, [n[0] | {"collision:receivers": 99}]), "1 to 15"),
        (lambda x, n: (x, [n[0] | {"core:sample_count": 500}]), "too short"),
        (lambda x, n: (x, [{"core:label": "ack"}]), "not valid SigMF"),
    ],
)
def test_what_is_wrong_is_said(damage, says, windows, tmp_path):
    with pytest.raises(InputError, match=says):
        decoded(write(tmp_path, *damage(*windows)))


def test_the_decode_command(windows, tmp_path):
    path = write(tmp_path, *windows)
    lines = run("decode", path).lines
    assert [(tuple(line["acknowledged"]), line["uncertain"]) for line in lines] == [
        (s, []) for s in SENT
    ]
    with (tmp_path / "r.sigmf-data").open("ab") as data:
        data.write(b"\0")
    done = run("decode", path)
    assert (len(done.lines), "middle of a sample" in done.said) == (3, True)


def test_with_no_sample_rate_there_is_no_frequency_in_hertz(windows, tmp_path):
    done = run("decode", write(tmp_path, *windows, **{"core:sample_rate": None}))
    assert done.lines[0]["nodes"]["1"]["frequency_error_hz"] is None
    assert "core:sample_rate" in done.said


@pytest.mark.parametrize(("counted_from", "warnings"), [(5000, 0), (0, 1)])
def test_indices_with_and_without_the_offset(counted_from, warnings, windows, tmp_path):
    samples, notes = windows
    notes = [
        note | {"core:sample_start": note["core:sample_start"] + counted_from} for note in notes
    ]
    captures = [{"core:sample_start": counted_from}]
    path = write(tmp_path, samples, notes, captures=captures, **{"core:offset": 5000})
    assert decoded(path) == SENT
    with open_recording(path) as recording:
        assert len(recording.warnings) == warnings


def test_two_real_channels_are_i_and_q(windows, tmp_path):
    path = write(tmp_path, *windows, "ri16_le", **{"core:num_channels": 2})
    assert decoded(path) == SENT
    assert "read as I and Q" in run("sniff", path).said


def test_a_writer_that_never_closed_still_leaves_a_recording(rng, tmp_path):
    writer = AckWriter(tmp_path / "t", AirConfig(), "")
    collision = collide(rng, BOOK, (35, 40), replied=[3])
    writer.add(collision.window(), RoundDecoder(DECODERS.find("joint"), BOOK, 1e-5, vetoes=False))
    with (
        (tmp_path / "t.journal").open("a") as journal,
        (tmp_path / "t.sigmf-data").open("ab") as data,
    ):
        journal.write('[{"core:sam')
        data.write(b"123")
    seal(tmp_path / "t")
    assert decoded(tmp_path / "t") == [(3,)]


def test_the_windows_before_a_bad_one_are_still_decoded(windows, tmp_path):
    samples, notes = windows
    notes[2]["collision:decoder"] = "unheard-of"
    with open_recording(write(tmp_path, samples, notes)) as recording:
        decodings = (ack.decoder().decode(ack.decoded_part) for ack in find_acks(recording))
        assert [next(decodings).verdict.acknowledged for _ in range(2)] == SENT[:2]
        with pytest.raises(InputError, match="unheard-of"):
            next(decodings)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_sample_that_is_no_number_spoils_only_its_window(value, windows, tmp_path):
    samples, notes = windows
    samples[700] = value
    done = run("decode", path := write(tmp_path, samples, notes))
    assert [line["reason"] for line in done.lines] == [None, "gap", None]
    assert [tuple(line["acknowledged"]) for line in done.lines] == SENT
    assert "warning: sample 700 is NaN" in done.said
    with pytest.warns(UserWarning, match="sample 700 is NaN"):
        assert [window.fault for _, window in read_acks(path)] == [None, "gap", None]


def test_data_that_was_cut_short_gives_its_whole_windows(windows, tmp_path):
    samples, notes = windows
    done = run("decode", path := write(tmp_path, samples[:-100], notes))
    assert [tuple(line["acknowledged"]) for line in done.lines] == SENT[:2]
    assert "1 of its 3 ACK windows" in done.said
    with pytest.warns(UserWarning, match="cut short|1 of its 3"):
        assert len(list(read_acks(path))) == 2


@pytest.mark.parametrize("packing", ["", "gz", "xz"])
def test_an_archive_that_was_cut_short_after_its_metadata(packing, windows, rng, tmp_path):
    samples, notes = windows
    meta = write(tmp_path, np.append(samples, rng.standard_normal(20_000)), notes)
    path = tmp_path / f"a.sigmf.{packing}".rstrip(".")
    with tarfile.open(path, f"w:{packing}") as archive:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(file, f"r/{file.name}")
    os.truncate(path, path.stat().st_size * 2 // 3)
    done = run("decode", path)
    assert [tuple(line["acknowledged"]) for line in done.lines] == SENT
    assert "cut short" in done.said


def test_a_capture_with_no_global_index_is_no_gap(windows, tmp_path):
    captures = [
        {"core:sample_start": 0, "core:global_index": 100},
        {"core:sample_start": 300},
        {"core:sample_start": 1000, "core:global_index": 1100},
    ]
    assert [v.reason for v in verdicts(write(tmp_path, *windows, captures=captures))] == [None] * 3


def test_read_acks_takes_any_path_and_its_windows_stand_alone(windows, tmp_path):
    samples, notes = windows
    path = write(tmp_path, samples, [notes[0], notes[0]])
    (entry,) = (e for e in os.scandir(os.fsencode(tmp_path)) if e.name.endswith(b"meta"))
    given = (path, str(path), os.fsencode(path), entry)
    arrays = [window.samples for each in given for _, window in read_acks(each)]
    assert len(arrays) == 8
    assert not any(np.shares_memory(a, b) for i, a in enumerate(arrays) for b in arrays[:i])


def test_symbols_that_clip_after_clean_acks_leave_the_live_verdict(windows, rng, tmp_path):
    samples, (note, *_) = windows
    acks = samples[:688]
    reply = (9 * abs(acks).max() * rng.standard_normal(800)).clip(
        *np.array([-2, 2]) * abs(acks).max()
    )
    note |= {"core:sample_count": 1088, "collision:reply_symbols": 84}
    path = write(tmp_path, np.append(acks, reply.view(complex)), [note])
    ((book, window),) = read_acks(path)
    assert JointDecoder(book).decode(window).acknowledged == SENT[0]
    assert [tuple(line["acknowledged"]) for line in run("decode", path).lines] == SENT[:1]
    ((_, whole),) = read_acks(path, with_replies=True)
    assert whole.samples[688:] == pytest.approx(reply.view(complex))
    assert JointDecoder(book).decode(whole).reason == "clipping"


@pytest.mark.parametrize("name", ["air.dat", "air.wav", "air.sdriq"])
def test_a_file_that_cannot_hold_acks_gets_no_advice_on_its_samples(name, tmp_path):
    (path := tmp_path / name).write_bytes(bytes(4000))
    for read in (lambda: run("decode", path), lambda: list(read_acks(path))):
        with pytest.raises(InputError, match=r"no ACK annotations.*testbed sniff"):
            read()


def test_our_windows_say_where_they_lay_in_the_stream(rng, tmp_path):
    writer = AckWriter(tmp_path / "t", AirConfig(), "")
    decoder = RoundDecoder(DECODERS.find("joint"), BOOK, 1e-5, vetoes=False)
    for later in (0, 20_000, 45_000):
        window = collide(rng, BOOK, (35, 40), replied=[3]).window()
        writer.add(window, decoder, stream_index=2**63 + later)
    writer.close()
    written = fromfile(tmp_path / "t.sigmf-meta")
    written.validate()
    assert [each["core:global_index"] for each in written.get_captures()] == [0, 20_000, 45_000]
    assert [(v.acknowledged, v.reason) for v in verdicts(tmp_path / "t")] == [((3,), None)] * 3

    (extension,) = written.get_global_field("core:extensions")
    document = (ROOT / "docs/reference/collision.sigmf-ext.md").read_text()
    assert document.splitlines()[0].endswith(f"v{extension['version']}")
    fields = set(Annotation.model_fields) - {"sample_start", "sample_count"}
    assert set(re.findall(r"^\| `(\w+)` \|", document, re.MULTILINE)) == fields


def test_version_1_0_0_has_no_global_index_and_still_opens(windows, tmp_path):
    captures = [{"core:sample_start": 688 * n, "core:frequency": 915e6} for n in range(3)]
    declared = {"core:extensions": [{"name": "collision", "version": "1.0.0", "optional": True}]}
    done = run("decode", write(tmp_path, *windows, captures=captures, **declared))
    assert [(tuple(x["acknowledged"]), x["reason"]) for x in done.lines] == [
        (s, None) for s in SENT
    ]
    assert not done.said


def test_a_codebook_and_a_decoder_are_built_once_and_go_with_their_recording(
    windows, tmp_path, monkeypatch
):
    monkeypatch.setattr("testbed.recording.acks.codebook", build := Mock(wraps=codebook))
    path = write(tmp_path, *windows)
    for readings in (1, 2):
        with open_recording(path) as recording:
            (decoder,) = {ack.decoder() for ack in find_acks(recording)}
        assert build.call_count == readings
    kept = [weakref.ref(decoder), weakref.ref(decoder.book)]
    del decoder
    gc.collect()
    assert [each() for each in kept] == [None, None]


def test_each_window_keeps_its_own_shape_and_settings(windows, tmp_path):
    samples, notes = windows
    notes[1]["collision:false_ack_probability"] = 1e-9
    notes[2] |= {"core:sample_start": 1380, "core:sample_count": 684, "collision:first_symbol": 60}
    found = verdicts(write(tmp_path, samples, notes))
    assert [verdict.acknowledged for verdict in found] == [(1, 5), (), (2, 3, 7)]
    assert [verdict.measurements[1].threshold > 18 for verdict in found] == [False, True, False]
