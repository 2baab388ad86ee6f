"""Frames in other receivers' recordings, from a modulator that shares nothing with the product."""

import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.io import wavfile
from scipy.signal import resample

from testbed.errors import InputError
from testbed.link.coding import frame_symbols
from testbed.link.frame import Frame, Receiver
from testbed.recording.frames import Search, sniff
from testbed.recording.reader import open_recording
from tests.support.labs import cli_lines, write_lab
from tests.support.modulator import noise, shape
from tests.testbed.recording.commands import run
from tests.testbed.recording.test_recordings import write

SYMBOL_RATE, CARRIER_HZ = 250e3, 915e6


def frame_of(size, frame_code="plain"):
    payload = np.random.default_rng(1).bytes(size)
    return Frame(7, 1, 5, "walsh", 128, 5000, (Receiver(4),), payload, frame_code=frame_code)


def air(rng, rate_hz, tuning_hz=0.0, ppm=0.0, size=64, snr_db=25, frame_code="plain"):
    """One frame with DC, noise and an IQ image. Returns it with the sample at which it ends."""
    symbols = frame_symbols(frame_of(size, frame_code))
    count = 4 * (len(symbols) + 200)
    count += -count % Fraction(rate_hz / 1e6).limit_denominator(1000).denominator
    slow = shape(symbols, 4, 400, count)[0]
    samples = resample(slow, round(count * rate_hz / 1e6 / (1 + ppm * 1e-6)))
    turns = (tuning_hz + ppm * 1e-6 * CARRIER_HZ) / rate_hz * np.arange(len(samples))
    samples = samples * np.exp(2j * np.pi * turns)
    samples += noise(rng, len(samples), np.sqrt(rate_hz / SYMBOL_RATE) * 10 ** (-snr_db / 20))
    end = (400 + 4 * (len(symbols) - 1)) * len(samples) / count
    return samples + 0.5 + 0.005 * samples.conj(), end


@pytest.mark.numpy1
@pytest.mark.parametrize("tuning_known", [True, False])
@pytest.mark.parametrize(
    ("rate_hz", "tuning_hz", "ppm", "size"),
    [
        (1e6, 100e3, 0, 64),
        (1e6, -250e3, 45, 2048),
        (0.45e6, 30e3, 0, 64),
        (2.4e6, 0, -20, 64),
        (2.4e6, 250e3, 0, 0),
        (2.4e6, -900e3, -60, 4096),
        (2.048e6, 420e3, 30, 1024),
        (10e6, 3.21e6, 0, 64),
        (61.44e6, -27.3e6, 15, 64),
    ],
)
def test_any_rate_and_tuning(rate_hz, tuning_hz, ppm, size, tuning_known, rng, tmp_path):
    samples, end = air(rng, rate_hz, tuning_hz, ppm, size)
    search = Search(rate_hz / SYMBOL_RATE)
    if tuning_known:
        search = Search(rate_hz / SYMBOL_RATE, tuning_hz / rate_hz, CARRIER_HZ / rate_hz)
    with open_recording(write(tmp_path, samples)) as recording:
        (seen,) = sniff(recording, search)
    assert seen.frame == frame_of(size)
    assert seen.snr_db == pytest.approx(25, abs=1)
    assert seen.end_sample == pytest.approx(end, abs=0.1 * search.samples_per_symbol)
    expected_hz = ppm * 1e-6 * CARRIER_HZ + tuning_hz * (not tuning_known)
    assert seen.offset * rate_hz == pytest.approx(expected_hz, abs=20)


@pytest.mark.parametrize(("frame_code", "snr_db"), [("coded", 3), ("robust", -2)])
@pytest.mark.parametrize(
    ("rate_hz", "tuning_hz", "ppm", "size"), [(1e6, 50e3, 0, 64), (2.4e6, -600e3, -60, 500)]
)
def test_weak_coded_frames_at_an_unknown_tuning_and_clock(
    frame_code, snr_db, rate_hz, tuning_hz, ppm, size, rng, tmp_path
):
    samples, end = air(rng, rate_hz, tuning_hz, ppm, size, snr_db, frame_code)
    with open_recording(write(tmp_path, samples)) as recording:
        (seen,) = sniff(recording, Search(rate_hz / SYMBOL_RATE))
    assert seen.frame == frame_of(size, frame_code)
    assert seen.snr_db == pytest.approx(snr_db, abs=1)
    assert seen.end_sample == pytest.approx(end, abs=0.25 * rate_hz / SYMBOL_RATE)


def test_a_weak_frame_is_found_between_two_channels(rng, tmp_path):
    samples = np.concatenate([air(rng, 2.4e6, 750e3, snr_db=11)[0] for _ in range(20)])
    with open_recording(write(tmp_path, samples)) as recording:
        ends = [seen.end_sample for seen in sniff(recording, Search(9.6))]
    assert (len(ends), ends) == (20, sorted(ends))


def save(path, samples, dtype):
    rails = samples.view(float).reshape(-1, 2) / abs(samples.view(float)).max() * 0.9
    if (kind := np.dtype(dtype)).kind != "f":
        half = 2 ** (8 * kind.itemsize - 1)
        rails = np.rint(rails * half) + half * (kind.kind == "u")
    if path.suffix == ".wav":
        wavfile.write(path, 2_400_000, rails.astype(dtype))
    else:
        rails.astype(dtype).tofile(path)
    return path


@pytest.mark.parametrize(
    ("name", "dtype", "datatype"),
    [
        ("a.cu8", "u1", None),
        ("a.CS8", "i1", None),
        ("a.cs16", "<i2", None),
        ("a.cf32", "<f4", None),
        ("a.cfile", "<f4", None),
        ("a.bin", "<i2", "cs16"),
        ("a.cu8", ">i2", "ci16_be"),
        *(("a.wav", dtype, None) for dtype in ("u1", "<i2", "<i4", "<f4")),
    ],
)
def test_raw_and_wav_files(name, dtype, datatype, rng, tmp_path):
    path = save(tmp_path / name, air(rng, 2.4e6, 300e3)[0], dtype)
    with open_recording(path, datatype) as recording:
        assert [seen.frame for seen in sniff(recording, Search(9.6))] == [frame_of(64)]
        assert recording.sample_rate_hz == (2.4e6 if name == "a.wav" else None)


def test_a_wav_whose_recorder_was_killed_is_read_and_other_wavs_are_named(rng, tmp_path):
    samples = air(rng, 2.4e6)[0]
    whole = (path := save(tmp_path / "a.wav", samples, "<i2")).read_bytes()
    path.write_bytes(whole[:40] + bytes(4) + whole[44:-1])
    with open_recording(path) as recording:
        assert (recording.sample_count, len(recording.warnings)) == (len(samples) - 1, 2)
    for content, says in ((whole[:30], "not a whole WAV"), (whole[:22] + b"\1" + whole[23:], "IQ")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=says), open_recording(path):
            pass


def test_an_rtl_sdr_from_the_command_line(rng, tmp_path):
    path = save(tmp_path / "air.cu8", air(rng, 2.4e6, 300e3, ppm=10)[0], "u1")
    lab = write_lab(tmp_path, {"nodes": {"a": None}})
    flags = ("sniff", path, "--sample-rate", "2.4 MS/s")
    (line,) = cli_lines(*flags, "--symbol-rate", "250k")
    assert (line["receivers"], line["cfo_hz"]) == ([4], pytest.approx(309_150, abs=20))
    (line,) = run(*flags, "-c", lab, "--centre", "914.7M").lines
    assert (line["payload"], line["cfo_hz"]) == (
        frame_of(64).payload.hex(),
        pytest.approx(9150, abs=20),
    )
    said = run(*flags).said
    assert ("0 frames" in said, "4 samples a symbol (600000 symbols a second" in said) == (
        True,
        True,
    )
    with pytest.raises(InputError, match="Give --sample-rate"):
        run("sniff", path, "-c", lab)


def test_the_recorded_tuning_is_left_out_of_the_carrier_offset(rng, tmp_path):
    captures = [{"core:sample_start": 0, "core:frequency": 914.9e6}]
    path = write(tmp_path, air(rng, 1e6, 100e3, ppm=-5)[0], captures=captures)
    (line,) = run("sniff", path, "--frequency", "915MHz").lines
    assert line["cfo_hz"] == pytest.approx(-4575, abs=20)
    assert "outside the band" in run("sniff", path, "--frequency", "868MHz").said


def test_a_receiver_that_is_retuned_is_followed(rng, tmp_path):
    first, second = air(rng, 2.4e6, 600e3)[0], air(rng, 2.4e6, -600e3)[0]
    starts = {0: 914.4e6, len(first): 915.6e6}
    captures = [{"core:sample_start": at, "core:frequency": hz} for at, hz in starts.items()]
    path = write(
        tmp_path, np.append(first, second), captures=captures, **{"core:sample_rate": 2.4e6}
    )
    lines = run("sniff", path, "--frequency", "915M", "--symbol-rate", "250k").lines
    assert [line["cfo_hz"] for line in lines] == pytest.approx([0, 0], abs=20)


def test_no_rate_is_invented(rng, tmp_path):
    path = write(tmp_path, air(rng, 2e6, 5e3)[0], **{"core:sample_rate": None})
    done = run("sniff", path, "--samples-per-symbol", 8)
    (line,) = done.lines
    assert (line["cfo_hz"], line["cfo_cycles_per_symbol"]) == (None, pytest.approx(0.02, abs=1e-4))
    assert "warning: no sample rate" in done.said


@pytest.mark.parametrize("samples_per_symbol", [4, pytest.param(9.6, marks=pytest.mark.slow)])
def test_memory_does_not_grow_with_the_file(samples_per_symbol, tmp_path):
    with (tmp_path / "a.cf32").open("wb") as data:
        data.truncate(32 << 20)
    with open_recording(tmp_path / "a.cf32") as recording:
        tracemalloc.start()
        assert list(sniff(recording, Search(samples_per_symbol))) == []
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 6 << 20


@pytest.mark.parametrize("rate_hz", [1e6, 2.4e6])
def test_a_frame_beside_a_tone_is_listed_once(rate_hz, rng, tmp_path):
    samples = air(rng, rate_hz)[0]
    samples += 10 * np.exp(2j * np.pi * 70e3 / rate_hz * np.arange(len(samples)))
    with open_recording(write(tmp_path, samples)) as recording:
        seen = list(sniff(recording, Search(rate_hz / SYMBOL_RATE)))
    assert [each.frame for each in seen] == [frame_of(64)]


def train(rng, *symbols):
    """Those symbols, one part after another, at 4 samples each and 25 dB."""
    joined = np.concatenate(symbols)
    count = 4 * (len(joined) + 200)
    return shape(joined, 4, 400, count)[0] + noise(rng, count, 2 * 10 ** (-25 / 20))


def numbered(sequence, size=64):
    return np.pad(frame_symbols(replace(frame_of(size), sequence=sequence)), (0, 300))


def sequences(tmp_path, samples, per_symbol=4):
    samples = resample(samples, round(len(samples) * per_symbol / 4))
    with open_recording(write(tmp_path, samples)) as recording:
        return [seen.frame.sequence for seen in sniff(recording, Search(per_symbol))]


@pytest.mark.parametrize("per_symbol", [4, 8])
def test_a_tone_that_begins_midway_repeats_no_frame(per_symbol, rng, tmp_path):
    samples = train(rng, *map(numbered, range(20)))
    begins = 400 + 4 * (14 * len(numbered(0)) - 150)
    samples[begins:] += 5 * np.exp(0.4j * np.arange(len(samples) - begins))
    assert sequences(tmp_path, samples, per_symbol) == list(range(20))


def test_a_long_frame_outlasts_a_tone_that_begins_late_in_it(rng, tmp_path):
    samples = train(rng, numbered(0, 4096))
    late = np.arange(len(samples) - 110_000)
    samples[110_000:] += 5 * np.minimum(late / 8000, 1) * np.exp(0.4j * late)
    assert sequences(tmp_path, samples) == [0]


@pytest.mark.parametrize("per_symbol", [4, 8])
@pytest.mark.parametrize("count", [3, 40])
def test_frames_that_follow_the_stump_of_a_long_one(count, per_symbol, rng, tmp_path):
    """The search waits for the long frame's end, which may lie past the file's."""
    samples = train(rng, numbered(99, 4096)[:1000], *map(numbered, range(count)))
    assert sequences(tmp_path, samples, per_symbol) == list(range(count))


@pytest.mark.parametrize(("rate_hz", "tuning_hz"), [(1e6, 200e3), (2.4e6, 300e3), (2.4e6, -700e3)])
def test_swapped_i_and_q_are_noticed_and_can_be_put_right(rate_hz, tuning_hz, rng, tmp_path):
    samples = air(rng, rate_hz, tuning_hz, ppm=2)[0]
    flags = ("--sample-rate", rate_hz, "--symbol-rate", "250k", "--frequency", "915M")
    flags += ("--centre", CARRIER_HZ - tuning_hz)
    swapped = save(tmp_path / "swapped.cs16", samples.imag + 1j * samples.real, "<i2")
    done = run("sniff", swapped, *flags)
    assert (len(done.lines), "look swapped" in done.said) == (1, True)
    assert "Give --swap-iq" in done.said

    right = save(tmp_path / "right.cs16", samples, "<i2")
    for done in (run("sniff", swapped, *flags, "--swap-iq"), run("sniff", right, *flags)):
        assert [line["cfo_hz"] for line in done.lines] == [pytest.approx(1830, abs=20)]
        assert "warning" not in done.said
    assert "Leave out --swap-iq" in run("sniff", right, *flags, "--swap-iq").said


@pytest.mark.parametrize(("delay_samples", "gain"), [(500, 0.3), (0, 2)])
def test_a_copy_near_the_mirror_image_is_left_out(delay_samples, gain, rng, tmp_path):
    """The carrier is 600 kHz over the centre, and the copy 1 MHz under the carrier."""
    ours, copy = air(rng, 2.4e6, 600e3)[0], air(rng, 2.4e6, -400e3, snr_db=35)[0]
    samples = np.pad(ours, (0, delay_samples), "edge") + gain * np.pad(
        copy, (delay_samples, 0), "edge"
    )
    flags = (save(tmp_path / "a.cs16", samples, "<i2"), "--sample-rate", "2.4M")
    flags += ("--symbol-rate", "250k", "--centre", "914.4M")
    done = run("sniff", *flags, "--frequency", "915M")
    assert [line["cfo_hz"] for line in done.lines] == [pytest.approx(0, abs=20)]
    if delay_samples:
        assert "1 frames lie neither at the carrier nor at its mirror" in done.said
        assert len(run("sniff", *flags).lines) == 2


def test_a_frame_that_covers_the_carrier_is_listed_beyond_any_crystals_error(rng, tmp_path):
    path = save(tmp_path / "a.cs16", air(rng, 1e6, 150e3)[0], "<i2")
    done = run("sniff", path, "--sample-rate", "1M", "--frequency", "915M", "--centre", "915M")
    assert [line["cfo_hz"] for line in done.lines] == [pytest.approx(150e3, abs=20)]


def test_a_carrier_from_a_lab_is_not_blamed_on_a_flag(rng, tmp_path):
    path, lab = save(tmp_path / "a.cs16", air(rng, 1e6)[0], "<i2"), tmp_path / "lab.yaml"
    lab.write_text("air: {frequency: 915M}\nnodes: {a: {}}")
    said = run("sniff", path, "--sample-rate", "1M", "--centre", "868M", "-c", lab).said
    assert f"Check air.frequency in {lab}." in said


def test_an_offset_that_a_crystal_explains_is_not_called_swapped(rng, tmp_path):
    path = save(tmp_path / "a.cs16", air(rng, 1e6, 20e3, ppm=-44)[0], "<i2")
    done = run("sniff", path, "--sample-rate", "1M", "--frequency", "915M", "--centre", "914.98M")
    assert (len(done.lines), "warning" in done.said) == (1, False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate_hz", [1e6, 2.4e6])
@pytest.mark.parametrize("value", [np.nan, -np.inf, 3e38])
def test_samples_that_are_no_numbers_cost_no_other_frame(value, rate_hz, rng, tmp_path):
    samples, lost = air(rng, rate_hz)[0] + 10, np.full(5000, value)
    np.concatenate([lost, samples, lost, samples]).astype("<c8").tofile(path := tmp_path / "a.cf32")
    done = run("sniff", path, "--sample-rate", rate_hz, "--symbol-rate", "250k")
    assert (len(done.lines), done.said.count("is NaN, infinite")) == (2, 1)
