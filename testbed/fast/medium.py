"""From a frame that is sent to the replies that arrive, with no sample of the frame made."""

import math
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.codes import Codebook
from testbed.codes.book import MAX_ACK_SYMBOLS, kept_with_book
from testbed.codes.keystream import signs
from testbed.config.lab import LabConfig
from testbed.defaults import FrameCode
from testbed.dsp.kernels import Samples, amplitude, tone
from testbed.dsp.pulse import lead_samples, matched_filter, modulate
from testbed.errors import InputError
from testbed.experiments.interface import MAX_REPLY_SYMBOLS
from testbed.fast.antennas import OtherAntennas
from testbed.fast.carriers import KNOT_SYMBOLS, Doubles, SparseCarriers, UnbrokenCarriers
from testbed.fast.fastest import fastest_mixer
from testbed.fast.links import draw_links, rounding_cycles
from testbed.fast.listening import Listening, Readings
from testbed.fast.mixing import DELAY_STEPS, Burst
from testbed.fast.reception import Modelled, Receiver, Streams
from testbed.fast.trackers import Trackers
from testbed.link.coding import CODINGS
from testbed.link.frame import Kind, as_heard
from testbed.link.frame import Receiver as Told
from testbed.link.window import GUARD_SYMBOLS
from testbed.radio.full_scale import fits_full_scale, full_scale
from testbed.rounds.live import LiveRound
from testbed.scene import build_scene
from testbed.sim.oscillator import jitter_series

MAX_SYMBOLS_AT_ONCE = 1 << 25
"""Of all the nodes that answer one call. They take 270 MB."""
_LONGEST_BURST = MAX_ACK_SYMBOLS + GUARD_SYMBOLS + MAX_REPLY_SYMBOLS
_JITTER_STARTS = 1 << 15
"""Each burst takes its jitter from one long series, beginning at one of so many places."""
_SAFE_CREST = 0.6
"""Of the square of full scale. Complex Gaussian symbols with a power of 1 have 0.5. Below it, peaks
are cut at the symbols alone. Above it, the waveform is made, to see how much would be lost."""
_Group = tuple[int, float]
"""Bursts that are shaped together share a delay in whole steps, and the size of a filter."""


class Sending(NamedTuple):
    """What one node sends. Its `row` is that of its ACK in the codebook, or None for no ACK."""

    node: int
    told: Told
    row: int | None
    symbols: Samples | None


class FastMedium:
    """The radios and paths of one trial. Nodes are counted from 0, in the lab's order."""

    def __init__(self, config: LabConfig, seed: int) -> None:
        self._air = air = config.air
        self._links = links = draw_links(build_scene(config), seed, config.fits_a_whole_lab)
        self._station = links.station
        self._rng, walks, noise, antennas = np.random.default_rng([seed, 4]).spawn(4)
        carriers = UnbrokenCarriers if config.fits_a_whole_lab else SparseCarriers
        self._carriers = carriers(links.crystals, air, walks)
        self._receiver = Receiver(self._station.front_end, air, noise)
        self._others = OtherAntennas(links, air, antennas)
        self._mixer = fastest_mixer()
        self._jitter = jitter_series(_JITTER_STARTS + _LONGEST_BURST, air.symbol_rate, walks)
        self._common_jitter = (self._jitter * self._station.oscillator.jitter_cycles).astype(
            np.float32
        )
        self._trackers = Trackers(links.each.assumed_walk, air.frequency)
        self._listening = lru_cache(maxsize=64)(self._make_listening)
        self._link = lru_cache(maxsize=4096)(links.of)
        self._levels = lru_cache(maxsize=4096)(self._level)
        self._frame_end_s = 0.0

    def broadcast(self, live: LiveRound) -> Readings:
        """Who hears that frame, and what each measures. `reply` then takes their answers."""
        frame, air, carriers = live.frame, self._air, self._carriers
        listening = self._listening(frame.frame_code, live.frame_bytes)
        first = live.start // (KNOT_SYMBOLS * air.samples_per_symbol)
        self._readings = readings = listening.read(carriers, first, self._rng)
        self._links.lose_frame(readings.is_heard)
        self._frame_end_s = end_s = (first + listening.knots - 1) * carriers.knot_s
        if frame.coherent or frame.kind == Kind.EXPERIMENT:  # As in nodes/responder.py.
            symbols = live.frame_symbols
            self._trackers.follow(readings, symbols, symbols / air.symbol_rate, end_s)
        if self._others.count:
            live.other_antennas = np.zeros((self._others.count, 0), np.complex64)
        return readings

    def holds_less_than(self, node: int, symbols: int) -> float | None:
        """That node's own estimate of how long its phase holds, if so many symbols outlast that."""
        return self._trackers.holds_less_than(node, symbols / self._air.symbol_rate)

    def held_symbols(self, node: int) -> int:
        """The same estimate in symbols, up to a second's worth."""
        return round((self._trackers.holds_less_than(node, 1.0) or 1.0) * self._air.symbol_rate)

    def as_sent(self, sendings: list[Sending], count: int) -> tuple[Samples, list[bool]]:
        """Their symbols as the rows of an array, and whether each transmitter can carry them."""
        if len(sendings) * count > MAX_SYMBOLS_AT_ONCE:
            raise InputError(
                f"{len(sendings):,} nodes have answered a call for {count:,} symbols, which is "
                f"over the limit of {MAX_SYMBOLS_AT_ONCE:,} in all. Make several shorter calls."
            )
        rows = np.zeros((len(sendings), count), np.complex64)
        for row, sending in zip(rows, sendings, strict=True):
            assert sending.symbols is not None
            row[: len(sending.symbols)] = sending.symbols
        fits = [
            crest <= _SAFE_CREST * full_scale(sending.told.level_db) ** 2
            or self._cut_waveform(rows[number], sending)
            for number, (crest, sending) in enumerate(
                zip(self._mixer.crests(rows).tolist(), sendings, strict=True)
            )
        ]
        return rows, fits

    def reply(
        self,
        live: LiveRound,
        book: Codebook,
        sendings: list[Sending],
        symbols: Samples,
        may_be_blank: bool,
    ) -> Modelled:
        """To the last frame. `symbols` has a row for each of the `sendings` that has any."""
        air, carriers = self._air, self._carriers
        first_s = (live.capture.start + live.due) / air.sample_rate
        draws = self._rng.random(2 * len(sendings) + 2).tolist()
        late = (2 * draws.pop() - 1) * self._station.config.timing_jitter * air.symbol_rate
        common_jitter = self._common_jitter[int(draws.pop() * _JITTER_STARTS) :]
        acking: dict[_Group, list[tuple[int, Burst]]] = defaultdict(list)
        replying: dict[_Group, list[tuple[int, Burst]]] = defaultdict(list)
        row = 0
        for number, sending in enumerate(sendings):
            draw, jitter_draw = draws.pop(), draws.pop()
            group, burst = self._burst(live, sending, number, first_s, late, draw, jitter_draw)
            if sending.row is not None:
                acking[group].append((sending.row, burst))
            if sending.symbols is not None:
                replying[group].append((row, burst))
                row += 1
        first_knot, share = divmod(first_s / carriers.knot_s, 1)
        stop_knot = live.capture.stop // air.samples_per_symbol // KNOT_SYMBOLS + 2
        cycles = carriers.in_reply([each.node for each in sendings], int(first_knot), stop_knot)
        phases = cycles, share, self._jitter, common_jitter

        acks = []
        for group, members in acking.items():
            rows, bursts = _gathered(members, _rows(book))
            streams = self._mixer.mix(rows, bursts, 0, *phases)
            streams *= signs("cover", live.frame.cover, book.ack_symbols)[:, None]
            acks.append(Streams(streams, *group))
        first, replies, at_others = live.answer_symbols - live.reply_symbols, [], []
        for group, members in replying.items():
            rows, bursts = _gathered(members, symbols)
            replies.append(Streams(self._mixer.mix(rows, bursts, first, *phases), *group))
            if self._others.count:
                gains = self._gains_at_others([(sendings[b.carrier], b) for _, b in members])
                spread = self._mixer.spread(gains, rows, bursts, first, *phases)
                at_others.append(Streams(spread, *group))
        reception = Modelled(self._receiver, live, acks, replies, may_be_blank)
        if self._others.count and live.reply_symbols:
            live.other_antennas, has_clipped = self._others.receive(live, at_others)
            reception.has_clipped_symbols |= has_clipped
        return reception

    def _gains_at_others(self, sent: list[tuple[Sending, Burst]]) -> Samples:
        """(bursts, antennas), against each burst as it arrives at the first antenna."""
        unfaded = [self._levels(each.node, each.told.level_db)[0] for each, _ in sent]
        fades = np.array([burst.amplitude for _, burst in sent]) / unfaded
        gains = self._others.gains([each.node for each, _ in sent])
        return np.asarray(gains / fades[:, None], np.complex64)

    def _burst(
        self,
        live: LiveRound,
        sending: Sending,
        number: int,
        first_s: float,
        frame_late: float,
        timing_draw: float,
        jitter_draw: float,
    ) -> tuple[_Group, Burst]:
        """Timed and rotated as `testbed.link.ack` does it, and with the group that it falls in."""
        node, told, readings = sending.node, as_heard(sending.told), self._readings
        link, hz, rate = self._link(node), readings.cfo_hz.item(node), self._air.symbol_rate
        delay = link.delay.real + frame_late + readings.late_symbols.item(node)
        delay -= told.advance_symbols
        delay += (2 * timing_draw - 1) * link.timing_jitter
        steps = round(delay * DELAY_STEPS)
        if live.frame.coherent:
            carried = readings.phase_cycles.item(node) + hz * (first_s - self._frame_end_s)
            cycles = carried + told.phase_cycles + link.round_trip_cycles
        else:
            cycles = link.one_way_cycles - hz * live.answer_symbols / 2 / rate
        size, jitter_cycles, limit = self._levels(node, told.level_db)
        if link.fades:
            size, cycles = size * math.sqrt(self._rng.exponential()), self._rng.random()
        rest, jitter_at = delay - steps / DELAY_STEPS, int(jitter_draw * _JITTER_STARTS)
        burst = Burst(
            number, size, cycles, hz / rate, rest, link.delay.imag, jitter_cycles, jitter_at, limit
        )
        return (steps, link.filter_size), burst

    def _level(self, node: int, level_db: int) -> tuple[float, float, float]:
        """A burst's amplitude, its jitter and its full scale. Levels under 0 dB are digital."""
        link = self._link(node)
        rounding = rounding_cycles(amplitude(min(level_db, 0)), self._air.samples_per_symbol)
        jitter_cycles = math.hypot(link.jitter_cycles, rounding)
        return link.amplitude * amplitude(level_db), jitter_cycles, full_scale(level_db)

    def _cut_waveform(self, symbols: Samples, sending: Sending) -> bool:
        """Leave in the symbols what the converter would, and return whether that is enough."""
        per_symbol = self._air.samples_per_symbol
        with np.errstate(over="ignore", invalid="ignore"):
            waveform = modulate(symbols, per_symbol)
            offset = self._readings.cfo_hz[sending.node] / self._air.sample_rate
            waveform *= (carrier := tone(0.0, offset, len(waveform)))
        if not fits_full_scale(waveform, symbols, sending.told.level_db, per_symbol):
            return False
        positions = lead_samples(per_symbol) + np.arange(len(symbols)) * float(per_symbol)
        symbols[:] = matched_filter(waveform * carrier.conj(), positions, per_symbol)
        return True

    def _make_listening(self, frame_code: FrameCode, frame_bytes: int) -> Listening:
        return Listening(self._links.each, self._air, CODINGS[frame_code], frame_bytes)


def _gathered(members: list[tuple[int, Burst]], table: Samples) -> tuple[Samples, Doubles]:
    """The rows of the table that those bursts send, and the bursts as a mixer takes them."""
    rows, bursts = zip(*members, strict=True)
    return table if len(rows) == len(table) else table[list(rows)], np.array(bursts)


@kept_with_book
def _rows(book: Codebook) -> Samples:
    return book.rows.astype(np.complex64)
