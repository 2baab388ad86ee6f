"""Ranges, briefings and calls, against a transmitter and a node written from the manual alone."""

import re
from dataclasses import astuple, replace
from struct import pack as to_bytes

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.link.coding import frame_symbols
from testbed.link.frame import (
    Frame,
    FrameError,
    Kind,
    Receiver,
    Standing,
    pack,
    packed_bytes,
    unpack,
)
from testbed.link.memory import Memory
from tests.support import frames
from tests.support.labs import ROOT
from tests.support.modulator import shape
from tests.support.transmitter import Entry, Node, Range, call, sealed, symbols_of
from tests.testbed.recording.commands import run

pytestmark = pytest.mark.numpy1
FRAME_CODES = ("plain", "coded", "robust")
every_frame_code = pytest.mark.parametrize("frame_code", FRAME_CODES)
seeds = st.integers(0, 2**32)
CODE_NAMES = {1: "collision", 2: "walsh", 3: "energy", 4: "slotted"}

MARK = 0xCAFE0001
RANGE = Range(
    MARK,
    first=3,
    count=11,
    left_out={5, 11},
    muted={12},
    entries=(Entry(13, advance_symbols=1.5, level_db=-6), Entry(4, advance_symbols=-0.25)),
    payload=b"hi",
    ack_symbols=128,
)
CALL = call(MARK, 100, b"hi", sequence=3)
BRIEFING = Range(MARK, entries=(Entry(300, mute=True), Entry(2, False, -3, 4, 0.75)), coherent=True)


def as_frame(sent, frame_code="plain"):
    """The product's Frame for a Range."""
    return Frame(
        sent.network,
        sent.nonce,
        sent.sequence,
        CODE_NAMES[sent.code],
        sent.ack_symbols,
        sent.turnaround,
        tuple(Receiver(address, address in sent.muted) for address in sent.receivers),
        sent.payload,
        kind=Kind(sent.kind),
        coherent=sent.coherent,
        frame_code=frame_code,
        standing=Standing(sent.mark, tuple(Receiver(*entry) for entry in sent.entries)),
    )


def some(rng, addresses):
    """None of them, a few, half, or all."""
    share = rng.choice([0, 0.05, 0.5, 1])
    return {address for address in addresses if rng.random() < share}


def random_entries(rng, addresses, coherent):
    """Each column is all zeros half of the time."""
    mutes, advances, levels = rng.integers(2, size=3).tolist()
    return tuple(
        Entry(
            int(address),
            bool(mutes and rng.random() < 0.3),
            advances * int(rng.integers(-32767, 32768)) / 64,
            levels * int(rng.integers(-128, 128)),
            coherent * int(rng.integers(256)) / 256,
        )
        for address in addresses
    )


def random_range(rng, first, count, corrected, **fields):
    span, coherent = range(first, first + count), bool(rng.integers(2))
    left_out = some(rng, span[1:-1])
    muted = some(rng, sorted(set(span) - left_out))
    entries = random_entries(rng, corrected, coherent)
    sent = Range(0, first if count else 0, count, left_out, muted, entries, coherent)
    return sent._replace(**fields)


@st.composite
def ranges(draw):
    rng = np.random.default_rng(draw(seeds))
    count = draw(st.sampled_from([0, 1, 7, 8, 9, 511]) | st.integers(0, 511))
    highest = 0x8000 - max(count, 1)
    first = draw(st.sampled_from([1, highest]) | st.integers(1, highest))
    near = np.arange(max(first - 64, 1), min(first + count + 64, 0x8000))
    entry_count = draw(st.sampled_from([0, 64]) | st.integers(0, 64))
    words = dict(
        zip(("mark", "nonce", "sequence"), rng.integers(2**32, size=3).tolist(), strict=True)
    )
    return random_range(
        rng,
        first,
        count,
        rng.choice(near, entry_count, replace=False),
        payload=rng.bytes(draw(st.sampled_from([0, 4096]) | st.integers(0, 80))),
        kind=draw(st.integers(0, 4)),
        network=draw(st.integers(0, 0xFFFF)),
        code=draw(st.sampled_from(sorted(CODE_NAMES))),
        ack_symbols=draw(st.integers(1, 32768)) if count else 0,
        turnaround=draw(st.integers(0, 2**32 - 1)),
        **words,
    )


def in_the_manual(start):
    """The test vectors from the paragraph that starts so."""
    manual = (ROOT / "docs/reference/air-interface.md").read_text(encoding="utf-8")
    return manual[manual.index(start, manual.index("## Test vectors")) :]


def vector(start):
    return bytes.fromhex(re.search(r"^bytes +(.*)", in_the_manual(start), re.MULTILINE)[1])


def signs(symbols):
    return "".join("+" if symbol > 0 else "-" for symbol in symbols)


@pytest.mark.parametrize(("start", "sent"), [("A range with", RANGE), ("A call with", CALL)])
def test_the_manuals_bytes(start, sent):
    assert sent.to_bytes() == pack(as_frame(sent)) == vector(start)
    assert unpack(vector(start)) == as_frame(sent)


@every_frame_code
def test_the_manuals_symbols_and_identifier(frame_code):
    symbols = symbols_of(RANGE.to_bytes(), frame_code)
    row = f"| `{frame_code}` | {len(symbols):,} | `{signs(symbols[-16:])}` |"
    assert row in in_the_manual("A range with")
    assert frame_symbols(as_frame(RANGE, frame_code)).tolist() == symbols.tolist()
    assert unpack(vector("A range with"), frame_code).identifiers[13] == 9


def test_the_manuals_plain_preamble_and_whitening():
    sent = signs(symbols_of(vector("Network 7"), "plain"))
    assert f"symbols        {sent[:16]}\n" in in_the_manual("Network 7")
    assert f"preamble   {sent[129:145]}\n" in in_the_manual("Network 7")


@settings(max_examples=150)
@given(ranges(), st.sampled_from(FRAME_CODES))
def test_bytes_are_those_of_the_manual_and_read_back(sent, frame_code):
    frame, data = as_frame(sent, frame_code), sent.to_bytes()
    assert pack(frame) == data
    assert packed_bytes(frame) == len(data)
    assert (read := unpack(data, frame_code)) == frame
    assert read.identifiers == {address: i for i, address in enumerate(sent.receivers, 1)}


@given(ranges())
def test_a_range_may_leave_out_its_ends_though_the_basestation_never_does(sent):
    ends = {*sent.span[:1], *sent.span[-1:]}
    sent = sent._replace(left_out=sent.left_out | ends, muted=sent.muted - ends)
    assert unpack(sent.to_bytes()) == as_frame(sent)


def on_air(rng, sent, frame_code, snr_db):
    """Those frames, one after another, at 4 samples a symbol."""
    each = [np.pad(symbols_of(frame.to_bytes(), frame_code), (0, 100)) for frame in sent]
    symbols = np.concatenate(each)
    waveform = shape(symbols, 4, rng.uniform(300, 600), 4 * len(symbols) + 1500)[0]
    return frames.received(rng, waveform, snr_db)


@pytest.mark.parametrize(("frame_code", "snr_db"), [("plain", 13), ("coded", 3), ("robust", -2)])
def test_the_finder_hears_them_in_noise(frame_code, snr_db, rng):
    widest = random_range(rng, 1, 511, range(100, 164), ack_symbols=512)
    widest = widest._replace(left_out={2, 510}, muted={1, 256, 511})
    sent = [RANGE, CALL, BRIEFING, widest, call(MARK, 9, b"", coherent=True)]
    heard = frames.hear(on_air(rng, sent, frame_code, snr_db))
    assert [each.frame for each in heard] == [as_frame(each, frame_code) for each in sent]


def test_the_finder_hears_the_longest_range(rng):
    entries = tuple(Entry(address, False, 1, 1, 0.5) for address in range(1, 65))
    sent = Range(MARK, 1, 511, {2}, {3}, entries, True, rng.bytes(4096), ack_symbols=512)
    assert [each.frame for each in frames.hear(on_air(rng, [sent], "plain", 20))] == [
        as_frame(sent)
    ]


@every_frame_code
def test_sniff_prints_who_is_addressed_muted_and_corrected(frame_code, rng, tmp_path):
    on_air(rng, [RANGE, CALL, BRIEFING], frame_code, 20).tofile(path := tmp_path / "air.cf32")
    lines = run("sniff", path, "--sample-rate", "1M", "--symbol-rate", "250k").lines
    assert [line["addressing"] for line in lines] == ["range"] * 3
    assert [line["receivers"] for line in lines] == [[3, 4, 6, 7, 8, 9, 10, 12, 13], [], []]
    assert [line["muted"] for line in lines] == [[12], [], []]
    assert [line["corrected"] for line in lines] == [[13, 4], [], [300, 2]]


def with_body(body, flags=0, count=0, version=3, payload_bytes=None):
    """Valid CRCs around anything."""
    stated = len(body) if payload_bytes is None else payload_bytes
    fields = (version, 0, 7, 1, 2, 2, flags, 128, 5000, count, stated)
    return sealed(to_bytes(">BBHIIBBIIHH", *fields), body)


def opening(first, entry_count):
    return to_bytes(">IHB", MARK, first, entry_count)


def addresses(*numbers):
    return to_bytes(f">{len(numbers)}H", *numbers)


@pytest.mark.parametrize("flags", range(32))
def test_a_body_too_short_for_its_own_fields_is_refused(flags):
    bitmaps = b"\x40\0" * bool(flags & 8) + b"\x20\0" * bool(flags & 16)
    columns = b"\1" * 2 * (2 * bool(flags & 1) + bool(flags & 2) + bool(flags & 4))
    body = opening(3, 2) + bitmaps + addresses(3, 6) + columns
    assert unpack(with_body(body, flags, 9)).payload == b""
    for size in range(len(body)):
        with pytest.raises(FrameError):
            unpack(with_body(body[:size], flags, 9))


LIMITS = {
    "entries": (64, lambda n: with_body(opening(0, n) + addresses(*range(1, n + 1)))),
    "count": (511, lambda n: with_body(opening(1, 0), count=n)),
    "payload": (4096, lambda n: with_body(opening(0, 0) + bytes(n))),
}


@pytest.mark.parametrize("limit", LIMITS)
def test_one_over_a_limit_is_refused(limit):
    most, make = LIMITS[limit]
    assert pack(unpack(make(most))) == make(most)
    with pytest.raises(FrameError):
        unpack(make(most + 1))


@pytest.mark.parametrize("flag", [32, 64, 128])
def test_an_unknown_flag_is_refused(flag):
    with pytest.raises(FrameError):
        unpack(with_body(opening(1, 0) + bytes(8), flag, 1))


@every_frame_code
@pytest.mark.parametrize("flags", [8, 16, 24])
def test_a_list_with_a_ranges_flags_is_refused(flags, frame_code):
    version = 1 if frame_code == "plain" else 2
    assert unpack(with_body(addresses(3), 0, 1, version, 0), frame_code).identifiers == {3: 1}
    for bitmaps in range(3):
        with pytest.raises(FrameError):
            unpack(with_body(addresses(3) + bytes(bitmaps), flags, 1, version, 0), frame_code)


@settings(max_examples=300)
@given(
    flags=st.integers(0, 39),
    count=st.integers(0, 24) | st.integers(500, 520),
    first=st.integers(0, 3) | st.integers(0x7FF0, 0x8001) | st.just(0xFFFF),
    entry_count=st.integers(0, 4) | st.integers(60, 70),
    size=st.integers(0, 30) | st.integers(0, 600),
    seed=seeds,
)
def test_any_sealed_body_is_read_by_the_manual_or_refused(
    flags, count, first, entry_count, size, seed
):
    body = (opening(first, entry_count) + np.random.default_rng(seed).bytes(size))[:size]
    an_entry = 2 + 2 * bool(flags & 1) + bool(flags & 2) + bool(flags & 4)
    needs = 7 + (flags & 24).bit_count() * -(-count // 8) + entry_count * an_entry
    is_whole = flags < 32 and count <= 511 and entry_count <= 64 and size >= needs
    try:
        frame = unpack(with_body(body, flags, count))
    except FrameError:
        # The manual leaves it open what a node does with addresses that no sender may give.
        assert not (is_whole and count and 0 < first <= 0x8000 - count and not entry_count)
        return
    assert is_whole
    assert (frame.payload, len(frame.standing.entries)) == (body[needs:], entry_count)
    kept = [first + k for k in range(count) if not (flags & 8 and body[7 + k // 8] << k % 8 & 128)]
    assert frame.identifiers == {address: i for i, address in enumerate(kept, 1)}


@settings(max_examples=100)
@given(seeds)
def test_memory_follows_the_manuals_rules_through_losses_lists_and_new_marks(seed):
    rng, mark, lab = np.random.default_rng(seed), 0, range(1, 7)
    nodes = [(Node(address), Memory(address)) for address in lab]
    for _ in range(30):
        mark = int(rng.integers(3)) if rng.random() < 0.2 else mark
        first, count = rng.integers([1, 0], [4, 6]).tolist()
        corrected = rng.choice(lab, rng.choice([0, 1, 1, 2, 2, 3]), replace=False)
        sent = random_range(rng, first, count, corrected, mark=mark)
        sent = sent._replace(nonce=int(rng.integers(2)), kind=int(rng.choice([0, 4])))
        frame, listed = unpack(sent.to_bytes()), None
        if rng.random() < 0.25:
            listed = {entry.address: entry for entry in sent.entries}
            frame = replace(frame, receivers=frame.standing.entries, standing=None)
        for node, memory in nodes:
            if rng.random() < 0.7:
                expected = node.hear(sent) if listed is None else listed.get(node.address)
                taken = memory.take(frame)
                if listed is None and node.address in sent.muted:
                    assert taken.mute  # The corrections of a silence are of no account.
                else:
                    assert (taken and astuple(taken)) == expected
