"""Files as other programs write and name them. Each holds one frame, 200 kHz above its centre."""

import io
import json
import os
import re
import struct
import tracemalloc
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from testbed.config.air import AirConfig
from testbed.config.sim import Interference
from testbed.errors import InputError
from testbed.recording.reader import open_recording
from testbed.scene import _interferer
from tests.testbed.recording.commands import run
from tests.testbed.recording.test_recordings import write
from tests.testbed.recording.test_sniff import air, save

pytestmark = pytest.mark.numpy1

SAMPLES = np.round(air(np.random.default_rng(3), 1e6, 201_500)[0] * 4000)
PAIRS = SAMPLES.view(float).reshape(-1, 2)
CS16 = PAIRS.astype("<i2").tobytes()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("examples")


def put(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


def heard(path, *flags):
    """What `sniff` says, once it has found the frame 1,500 Hz above 915 MHz."""
    done = run("sniff", path, "--frequency", "915M", "--symbol-rate", "250k", *flags)
    assert [line["cfo_hz"] for line in done.lines] == [pytest.approx(1500, abs=20)]
    assert done.lines[0]["snr_db"] == pytest.approx(25, abs=1)
    return done.said


def read(path, datatype=None):
    """Its samples, with the recording. They are read in two parts, as long files are."""
    with open_recording(path, datatype) as recording:
        half = recording.sample_count // 2
        parts = recording.read(0, half), recording.read(half, recording.sample_count - half)
        return np.concatenate(parts), recording


def assert_ours(samples, steps=0.01):
    """That they are the first of SAMPLES, at any scale."""
    ours = SAMPLES[: len(samples)]
    scale = np.vdot(ours, samples).real / np.vdot(ours, ours).real
    assert scale > 0
    assert abs(samples / scale - ours).max() < steps


TUNED = ("--sample-rate", "1M", "--centre", "914.8M")

# Names


@pytest.mark.parametrize(
    ("extensions", "dtype"),
    [
        ("uc8 complex16u", "u1"),
        ("sc8 c8 complex16s", "i1"),
        ("sc16 SC16 c16 complex32s", "<i2"),
        ("cu16 complex32u", "<u2"),
        ("cs32 sc32 c32", "<i4"),
        ("fc32 complex", "<f4"),
        ("cf64 fc64", "<f8"),
    ],
)
def test_extensions(extensions, dtype, tmp_path):
    for extension in extensions.split():
        samples, _ = read(save(tmp_path / f"usrp.{extension}", SAMPLES, dtype))
        assert len(samples) == len(SAMPLES)
        assert_ours(samples, steps=abs(PAIRS).max() / 100)


def test_a_gqrx_name_gives_type_rate_and_centre_unless_flags_do(tmp_path):
    name = "gqrx_20260101_120000_914800000_1000000_fc.raw"
    assert (
        "cf32_le samples (from its name), at 1 MS/s (from its name), centred on 914.8 MHz (from its"
        in heard(save(tmp_path / name, SAMPLES, "<f4"))
    )
    misnamed = put(tmp_path, "gqrx_20260101_120000_433000000_2000000_fc.raw", CS16)
    assert heard(misnamed, *TUNED, "--datatype", "sc16").count("(as given)") == 3
    assert "1 MS/s (as given)" in heard(
        misnamed, *TUNED[2:], "--datatype", "sc16", "--samples-per-symbol", 4
    )


@pytest.mark.parametrize(
    ("name", "centre_hz", "rate_hz", "warns"),
    [
        ("g001_914.8M_1024k.cu8", 914.8e6, 1024e3, False),
        ("HackRF-20260101_120000-914_800MHz-2_400MSps-50MHz.complex16s", 914.8e6, 2.4e6, False),
        ("RTL-SDR-20260101_120000-915MHz-250KSps.complex16u", 915e6, 250e3, False),
        ("name-f9.148000e+08-s2.000000e+06-t20260101120000.cfile", 914.8e6, 2e6, False),
        ("SDRSharp_20260101_120000Z_914800000Hz_IQ.cu8", 914.8e6, None, False),
        ("baseband_914800000Hz_12-00-00_01-01-2026.cu8", 914.8e6, None, False),
        ("SDRuno_20260101_120000Z_914800kHz.cu8", 914.8e6, None, False),
        ("01-Jan-2026 120000.000 914.800MHz.cu8", 914.8e6, None, False),
        ("roof_2.45GHz_10Msps_bw5MHz.cs8", 2.45e9, 10e6, False),
        ("air_250k.cu8", 0, None, False),
        ("at_100m.cu8", 0, None, False),
        ("868MHz_and_915MHz.cu8", 0, None, True),
        ("door_433_92MHz.cu8", 0, None, True),
        ("take_2_4Msps.cu8", 0, None, True),
    ],
)
def test_what_a_name_states(name, centre_hz, rate_hz, warns, tmp_path):
    _, found = read(put(tmp_path, name, bytes(64)))
    assert (found.frequency_hz, found.sample_rate_hz) == (centre_hz, rate_hz)
    assert bool(found.warnings) == warns


def test_a_name_that_holds_the_carrier_and_not_the_centre_hides_no_frame(rng, tmp_path):
    path = save(tmp_path / "lab_915MHz.cu8", air(rng, 2.4e6, 900e3)[0], "u1")
    done = run(
        "sniff", path, "--sample-rate", "2.4M", "--symbol-rate", "250k", "--frequency", "915M"
    )
    assert (len(done.lines), "915 MHz (from its name)" in done.said) == (1, True)


@given(st.integers(30_000, 6_000_000), st.integers(10, 61_440), st.sampled_from(range(3)))
def test_any_centre_and_rate_in_a_name(folder, centre_khz, rate_k, style):
    name = (
        f"gqrx_20260101_120000_{centre_khz}000_{rate_k}000_fc.raw",
        f"g007_{centre_khz / 1000}M_{rate_k}k.cu8",
        f"USRP-20260101_120000-{centre_khz / 1000:.3f}MHz-{rate_k}KSps".replace(".", "_") + ".c8",
    )[style]
    _, found = read(put(folder, name, bytes(64)))
    assert (found.frequency_hz, found.sample_rate_hz) == (1e3 * centre_khz, 1e3 * rate_k)


# WAV and SDRangel


def chunk(name, body, length=None):
    return (
        name
        + struct.pack("<I", len(body) if length is None else length)
        + body
        + bytes(len(body) % 2)
    )


def wav(data=CS16, before=b"", after=b"", length=None, bits=16, mark=b"RIFF"):
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 10**6, 250_000 * bits, bits // 4, bits))
    return chunk(mark, b"WAVE" + form + before + chunk(b"data", data, length) + after)


def sdriq(bits, data):
    head = struct.pack("<IQQI4x", 10**6, 914_800_000, 1_767_268_800_000, bits)
    return head + struct.pack("<I", zlib.crc32(head)) + data


AUXI = chunk(b"auxi", struct.pack("<H30xII124x", 2026, 914_800_000, 10**6))
XML = '<?xml version="1.0"?><SDR-XML-Root><Definition RadioCenterFreq="914800000"/></SDR-XML-Root>'
DS64 = chunk(b"ds64", struct.pack("<QQQI", 0, len(CS16), len(SAMPLES), 0))
CS24 = (PAIRS * 200).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes()
HEADED = {
    "HDSDR_20260101_120000Z_914800kHz_RF.wav": wav(before=AUXI),
    "auxi_last.wav": wav(after=chunk(b"LIST", b"odd") + AUXI),
    "console.wav": wav(before=chunk(b"auxi", XML.encode("utf-16-le"))),
    "rf64.wav": wav(before=DS64, after=AUXI, length=2**32 - 1, mark=b"RF64"),
    "24_bits.wav": wav(CS24, AUXI, bits=24),
    "misnamed.cu8": wav(before=AUXI),
    "rec16.sdriq": sdriq(16, CS16),
    "rec24.sdriq": sdriq(24, (PAIRS * 256).astype("<i4").tobytes()),
}


@pytest.mark.parametrize("name", HEADED)
def test_a_header_gives_type_rate_and_centre(name, tmp_path):
    said = heard(path := put(tmp_path, name, HEADED[name]))
    assert (said.count("(from its header)"), "warning" in said) == (3, False)
    samples, _ = read(path)
    assert len(samples) == len(SAMPLES)
    assert_ours(samples)


def test_a_name_fills_in_for_a_header_and_does_not_overrule_it(tmp_path):
    assert "(from its name)" in heard(put(tmp_path, "baseband_914800000Hz.wav", wav()))
    assert "its name as 915 MHz" in heard(put(tmp_path, "a_915000kHz.wav", wav(before=AUXI)))
    assert "warning" not in heard(put(tmp_path, "rounded_915MHz.wav", wav(before=AUXI)))


@pytest.mark.parametrize("length", [0, 4096, 2**32 - 1])
def test_a_wav_that_was_never_closed(length, tmp_path):
    assert "never closed" in heard(put(tmp_path, "a.wav", wav(length=length)), *TUNED)


def test_a_wav_past_4_gb_whose_length_has_wrapped(tmp_path):
    os.truncate(path := put(tmp_path, "a.wav", wav()), len(wav()) + 2**32)
    with open_recording(path) as recording:
        assert recording.sample_count == len(SAMPLES) + 2**30


def test_the_advice_for_a_damaged_sdriq_works(tmp_path):
    path = put(tmp_path, "a.sdriq", b"\xff" + sdriq(16, CS16)[1:])
    with pytest.raises(InputError, match="--sample-rate, and --datatype cs16"):
        read(path)
    assert "header is of no use" in heard(path, *TUNED, "--datatype", "cs16")


# NumPy and MATLAB


def saved(how, *arguments, **variables):
    how(file := io.BytesIO(), *arguments, **variables)
    return file.getvalue()


ARRAYS = {
    "complex": SAMPLES,
    "big-endian": SAMPLES.astype(">c8"),
    "column": SAMPLES[:, None],
    "pairs": PAIRS.astype("i2"),
    "pairs, Fortran": np.asfortranarray(PAIRS, "f4"),
    "two rows": np.ascontiguousarray(PAIRS.T, "i8"),
    "two rows, Fortran": PAIRS.T,
    "fields": PAIRS.astype("i2").view([("re", "i2"), ("im", "i2")]),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_npy_whole_and_cut_short(kind, tmp_path):
    content = saved(np.save, ARRAYS[kind])
    assert "warning" not in heard(put(tmp_path, "a.npy", content), *TUNED)
    samples, recording = read(put(tmp_path, "a.npy", content[:-801]))
    assert len(SAMPLES) - 202 <= len(samples) < len(SAMPLES)
    assert "cut short" in recording.warnings[0]
    assert_ours(samples)


def test_datatype_overrides_a_header_and_never_reads_it_as_samples(tmp_path):
    path = put(tmp_path, "a.npy", saved(np.save, PAIRS.astype("<i2").ravel()))
    with pytest.raises(InputError, match="--datatype ci16_le"):
        read(path)
    samples, recording = read(path, "ci16_le")
    assert (len(samples), recording.warnings) == (len(SAMPLES), [])
    assert "Leave out --datatype" in read(path, "cu8")[1].warnings[0]
    meta = write(tmp_path, SAMPLES, datatype="ci16_be", **{"core:datatype": "cu8"})
    heard(meta, *TUNED, "--datatype", "ci16_be")


VARIABLES = {"rx": SAMPLES, "t": np.arange(len(SAMPLES)), "Fs": 1e6, "fc": 914_800_000, "by": "me"}
BUNDLES = {
    "a.npz": saved(np.savez, **VARIABLES),
    "packed.npz": saved(np.savez_compressed, **VARIABLES),
    "a.mat": saved(savemat, VARIABLES),
    "packed.mat": saved(savemat, VARIABLES, do_compression=True, oned_as="column"),
    "v4.mat": saved(savemat, VARIABLES, format="4"),
}


@pytest.mark.parametrize("name", BUNDLES)
def test_samples_among_other_variables(name, tmp_path):
    said = heard(put(tmp_path, name, BUNDLES[name]))
    assert ("(from its array rx)" in said, "(from its variable Fs)" in said) == (True, True)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_a_long_array_is_not_loaded(name, tmp_path):
    (np.save if name == "a.npy" else np.savez_compressed)(tmp_path / name, np.zeros(1 << 20, "c16"))
    tracemalloc.start()
    with open_recording(tmp_path / name) as recording:
        recording.read(1 << 19, 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 << 20


# What is not read


def collection(*streams):
    return json.dumps({"collection": {"core:streams": streams}}).encode()


REFUSED = {
    "pair.sigmf-collection": (
        collection({"name": "ch0"}, {"name": "ch1"}),
        r"collection of 2 streams \(ch0, ch1\).*ch0.sigmf-meta",
    ),
    "tuples.sigmf-collection": (collection(["ch0", "hash"]), r"\(ch0\)"),
    "empty.sigmf-collection": (b"{", "collection that lists no streams"),
    "usrp_samples.dat": (CS16, "--datatype.*rx_samples_to_file cs16"),
    "a.cu8.gz": (b"\x1f\x8b\x08" + CS16, "compressed"),
    "meta.cfile": (b"\t\7\2\0\4strt\t\7\2\0\7rx_rate" + CS16, "File Meta Source"),
    "channels.npy": (saved(np.save, np.ones((2, 600), complex)), "2 by 600"),
    "objects.npy": (saved(np.save, np.array([{}])), "type object"),
    "two.npz": (saved(np.savez, tx=SAMPLES, rx=SAMPLES), r"2 arrays .* \(tx, rx\)"),
    "cut.npz": (BUNDLES["a.npz"][:9000], "truncated"),
    "cut.mat": (BUNDLES["packed.mat"][:9000], "truncated"),
    "struct.mat": (saved(savemat, {"s": VARIABLES}), "outside any struct"),
    "hdf5.mat": (b"MATLAB 7.3 MAT-file" + bytes(600), "save -v7"),
    "long.mat": (struct.pack("<5i2s", 0, 1 << 25, 1, 1, 2, b"x"), "too many to load"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_missing_is_said(name, tmp_path):
    content, says = REFUSED[name]
    with pytest.raises(InputError, match=says):
        run("sniff", put(tmp_path, name, content))


SHORT = {name: content[:600] for name, content in HEADED.items()} | {
    "a.npy": saved(np.save, PAIRS[:50].T.copy()),
    "a.npz": saved(np.savez_compressed, np.ones(600, "c8"), fs=1e6),
}


@settings(max_examples=300)
@given(
    st.sampled_from(list(SHORT)),
    st.dictionaries(st.integers(0, 230), st.integers(0, 255), max_size=3),
    st.none() | st.integers(0, 300),
)
def test_a_damaged_header_gives_finite_samples_or_an_input_error(folder, name, changes, length):
    content = bytes(changes.get(at, byte) for at, byte in enumerate(SHORT[name]))
    with suppress(InputError):
        assert np.isfinite(read(put(folder, name, content[:length]))[0]).all()


ANY_JSON = st.none() | st.integers() | st.floats() | st.text(max_size=3) | st.just([]) | st.just({})
KEYS = ("sample_start", "global_index", "header_bytes", "trailing_bytes", "offset", "frequency")
FIELDS = st.dictionaries(st.sampled_from([f"core:{key}" for key in KEYS]), ANY_JSON, max_size=2)


@settings(max_examples=150)
@given(FIELDS, FIELDS)
def test_any_value_in_sigmf_metadata_gives_samples_or_an_input_error(folder, header, capture):
    path = write(folder, SAMPLES[:50], captures=[{"core:sample_start": 0} | capture], **header)
    with suppress(InputError):
        assert 0 < len(read(path)[0]) <= 50


def test_an_interferer_is_played_from_any_format_and_its_damage_is_logged(tmp_path, caplog):
    def waveform(name):
        path = put(tmp_path, name, np.append(np.nan, SAMPLES).astype("<c8").tobytes())
        source = Interference(kind="recording", path=path, inr_db=10)
        return _interferer(source, AirConfig()).waveform

    with pytest.raises(InputError, match=r"air_2Msps\.cu8"):
        waveform("air.cf32")
    assert np.isfinite(waveform("air_2Msps.cf32")).all()
    assert "sample 0 is NaN" in caplog.text


def as_interferer(path):
    return _interferer(Interference(kind="recording", path=path), AirConfig()).waveform


@pytest.mark.parametrize("name", ["air.dat", "air.sdriq"])
def test_an_interferer_plays_once_it_is_renamed_as_advised(name, tmp_path):
    with pytest.raises(InputError, match="`path`") as refusal:
        as_interferer(path := put(tmp_path, name, CS16))
    advised = re.search(r"as in (\w+\.\w+)", str(refusal.value))[1]
    assert len(as_interferer(path.rename(tmp_path / advised))) > 0


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("air.dat", CS16),
        ("air.wav", CS16),
        ("air.sdriq", CS16),
        ("real.npy", saved(np.save, PAIRS.ravel())),
        ("air_2Msps.npz", saved(np.savez, SAMPLES, fs=5e6)),
        ("air_1Msps_2Msps.cs16", CS16),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_advice_on_an_interferer_names_no_flag(name, content, tmp_path, caplog):
    try:
        as_interferer(put(tmp_path, name, content))
        said = caplog.text
    except InputError as refusal:
        said = caplog.text + str(refusal)
    assert name in said
    assert " --" not in said
