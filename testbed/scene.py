"""From hardware.yaml to what the simulator needs, with each interferer's waveform made."""

import logging
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from testbed.codes import codebook
from testbed.config.air import AirConfig
from testbed.config.lab import BASESTATION, LabConfig
from testbed.config.radio.common import RadioSettings
from testbed.config.sim import Interference, SimConfig
from testbed.dsp.kernels import Samples, add_into, phasor, power
from testbed.dsp.pulse import modulate
from testbed.errors import InputError
from testbed.link.coding import frame_symbols
from testbed.link.frame import Frame, Receiver
from testbed.sim.channel import received_rms
from testbed.sim.interference import Interferer
from testbed.sim.world import Scene

if TYPE_CHECKING:
    from testbed.recording.reader import Recording

log = logging.getLogger(__name__)

MAX_RECORDING_SAMPLES = 20_000_000
_NEXT_CHANNEL_SYMBOLS = 10_007
_NEIGHBOUR_ROUNDS = 4
_NEIGHBOUR_NODES = 7


def build_scene(config: LabConfig) -> Scene:
    """The basestation comes first among the radios."""
    air, radios = config.air, {BASESTATION: config.impairments(BASESTATION)}
    snrs_db: dict[str, tuple[float, float]] = {}
    rises_db: dict[str, float] = {}
    ours = _levels(config.basestation.radio, radios[BASESTATION], air)
    for names, station in config.alike():
        radios |= dict.fromkeys(names, sim := config.impairments(names[0]))
        up_db, down_db = 0.0, 0.0
        if sim.path_loss_db is not None:
            own = _levels(station.radio, sim, air)
            up_db = own.sent_dbm - sim.path_loss_db - ours.noise_dbm
            down_db = ours.sent_dbm - sim.path_loss_db - own.noise_dbm
            rises_db |= dict.fromkeys(names, own.rise_db) | {BASESTATION: ours.rise_db}
        if sim.path_loss_db is not None or sim.downlink_gain_db:
            snrs_db |= dict.fromkeys(names, (up_db, down_db + sim.downlink_gain_db))
    interferers = tuple(_interferer(source, air) for source in config.sim.interference)
    return Scene(air, radios, interferers, snrs_db, rises_db)


class _Levels(NamedTuple):
    """A radio's at its stated gains. `rise_db` is what its RX gain adds to its noise."""

    sent_dbm: float
    noise_dbm: float
    rise_db: float


def _levels(radio: RadioSettings, sim: SimConfig, air: AirConfig) -> _Levels:
    budget = radio.budget_of(sim.usrp) if sim.usrp else radio.budget
    return _Levels(
        budget.sent_dbm(radio.stated_tx_db),
        budget.noise_dbm(radio.stated_rx_db, air),
        budget.noise_rise_db(radio.stated_rx_db, air),
    )


def _interferer(source: Interference, air: AirConfig) -> Interferer:
    makers = {
        "bursts": _keyed_carrier,
        "recording": _recorded,
        "lab": _other_lab,
        "neighbour": _next_channel,
    }
    return Interferer(
        rms=float(received_rms(source.inr_db, air)),
        offset=source.offset_hz(air.symbol_rate) / air.sample_rate,
        waveform=makers[source.kind](source, air) if source.kind in makers else None,
        period=None if source.kind == "neighbour" else air.samples(source.period),
        basestation_only=source.heard_by == "basestation",
    )


def unit_burst_power(samples: Samples) -> Samples:
    """Scale samples so that their bursts, and not the silences between, have a power of 1."""
    smooth = np.convolve(power(samples), np.ones(16) / 16, "same")
    on = smooth[smooth >= 0.1 * np.percentile(smooth, 99.9)]
    return np.asarray(samples / np.sqrt(max(float(on.mean()), 1e-30)), np.complex64)


def _keyed_carrier(source: Interference, air: AirConfig) -> Samples:
    """On-off keying, as cheap ISM devices send: as far from Gaussian noise as signals get."""
    chips = np.random.default_rng(0).integers(2, size=1 + int(source.length * air.symbol_rate / 8))
    chips[0] = 1
    keyed = np.repeat(chips, 8 * air.samples_per_symbol)[: max(1, air.samples(source.length))]
    return keyed.astype(np.complex64)


def _recorded(source: Interference, air: AirConfig) -> Samples:
    from scipy.signal import resample_poly

    from testbed.recording.advice import FOR_A_LAB
    from testbed.recording.reader import open_recording

    assert source.path is not None
    with open_recording(source.path, advice=FOR_A_LAB) as recording:
        _log_warnings(recording)
        if recording.sample_rate_hz is None:
            raise recording.error(
                "it states no sample rate. Add core:sample_rate to SigMF metadata, or put the rate "
                "in any other file's name, as in air_2Msps.cu8."
            )
        ratio = Fraction(air.sample_rate / recording.sample_rate_hz).limit_denominator(1000)
        if recording.sample_count * max(1.0, float(ratio)) > MAX_RECORDING_SAMPLES or not ratio:
            raise InputError(
                f"{source.path} is over the limit of {MAX_RECORDING_SAMPLES:,} samples, at its "
                "own rate or the air's. Cut out the part that you need."
            )
        samples = recording.read(0, recording.sample_count)
    _log_warnings(recording)
    resampled = resample_poly(samples - samples.mean(), ratio.numerator, ratio.denominator)
    return unit_burst_power(np.asarray(resampled, np.complex64))


def _log_warnings(recording: "Recording") -> None:
    for warning in recording.take_warnings():
        log.warning("%s: %s", recording.path, warning)


def _next_channel(_: Interference, air: AirConfig) -> Samples:
    """A signal like ours that never stops: random symbols, which repeat without a seam."""
    per_symbol = air.samples_per_symbol
    symbols = np.random.default_rng(0).choice([-1, 1], _NEXT_CHANNEL_SYMBOLS)
    count = len(symbols) * per_symbol
    return modulate(np.tile(symbols, 3), per_symbol)[count : 2 * count]


def _other_lab(source: Interference, air: AirConfig) -> Samples:
    """Another lab's rounds: valid frames to the same addresses, and their collided ACKs."""
    rng = np.random.default_rng(0)
    network_id = (air.network_id + 1) & 0xFFFF if source.network_id is None else source.network_id
    book = codebook("collision", _NEIGHBOUR_NODES)
    receivers = tuple(Receiver(address) for address in range(1, book.receivers + 1))
    per_symbol, turnaround = air.samples_per_symbol, round(air.turnaround * air.symbol_rate)
    rounds = []
    for sequence in range(_NEIGHBOUR_ROUNDS):
        fields = (book.code, book.ack_symbols, turnaround, receivers, rng.bytes(64))
        frame = Frame(network_id, 0, sequence, *fields)
        symbols = frame_symbols(frame)
        gains = phasor(rng.random(book.receivers)) / np.sqrt(book.receivers)
        acks = modulate(gains @ book.symbols(frame.cover), per_symbol)
        due = (len(symbols) - 1 + turnaround) * per_symbol
        rounds.append(np.zeros(due + len(acks), np.complex64))
        add_into(rounds[-1], 0, modulate(symbols, per_symbol), 0)
        add_into(rounds[-1], 0, acks, due)
    return np.concatenate(rounds)
