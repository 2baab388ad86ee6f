"""From a frame that is sent to the replies that arrive, with no sample of the frame made."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.codes import Codebook
from testbed.codes.book import MAX_ACK_SYMBOLS, kept_with_book
from testbed.codes.keystream import signs
from testbed.config.lab import BASESTATION
from testbed.defaults import FrameCode
from testbed.dsp.kernels import Samples, amplitude, tone
from testbed.dsp.pulse import lead_samples, matched_filter, modulate
from testbed.experiments.interface import MAX_REPLY_SYMBOLS
from testbed.fast.carriers import KNOT_SYMBOLS, Carriers, Listening, Readings
from testbed.fast.fastest import fastest_mixer
from testbed.fast.links import draw_links, rounding_cycles
from testbed.fast.mixing import DELAY_STEPS, Burst
from testbed.fast.reception import Modelled, Receiver, Streams
from testbed.link.carrier import CarrierTracker
from testbed.link.coding import CODINGS
from testbed.link.frame import Kind, as_heard
from testbed.link.frame import Receiver as Told
from testbed.link.window import GUARD_SYMBOLS
from testbed.radio.full_scale import fits_full_scale, full_scale
from testbed.rounds.live import LiveRound
from testbed.sim.oscillator import jitter_series
from testbed.sim.world import Scene, World

_LONGEST_BURST = MAX_ACK_SYMBOLS + GUARD_SYMBOLS + MAX_REPLY_SYMBOLS
_JITTER_STARTS = 1 << 15
"""Each burst takes its jitter from one long series, beginning at one of so many places."""
_SAFE_CREST = 0.6
"""Of the square of full scale. Complex Gaussian symbols with a power of 1 have 0.5. Below it, peaks
are cut at the symbols alone. Above it, the waveform is made, to see how much would be lost."""


class Sending(NamedTuple):
    """What one node sends. Its `row` is that of its ACK in the codebook, or None for no ACK."""

    node: int
    told: Told
    row: int | None
    symbols: Samples | None


class FastMedium:
    """The radios and paths of one trial. Nodes are counted from 0, in the lab's order."""

    def __init__(self, scene: Scene, seed: int, listeners: Sequence[int]) -> None:
        self._air = air = scene.air
        world = World(scene, seed)
        self._links = draw_links(scene, world)
        self._station = world.radios[BASESTATION]
        self._rng, walks, noise = np.random.default_rng([seed, 4]).spawn(3)
        self._carriers = Carriers([each.oscillator for each in world.radios.values()], air, walks)
        self._receiver = Receiver(self._station.front_end, air, noise)
        self._mixer = fastest_mixer()
        self._jitter = jitter_series(_JITTER_STARTS + _LONGEST_BURST, air.symbol_rate, walks)
        self._common_jitter = (self._jitter * self._station.oscillator.jitter_cycles).astype(
            np.float32
        )
        ours, *theirs = (each.stated_stability for each in scene.radios.values())
        self._trackers = {
            n: CarrierTracker(air.sample_rate, air.frequency, (ours, theirs[n])) for n in listeners
        }
        self._heard_at_s: dict[int, float] = {}
        self._lossy = [(n, link) for n, link in enumerate(self._links) if link.frame_loss]
        self._listening = lru_cache(maxsize=64)(self._make_listening)
        self._levels = lru_cache(maxsize=4096)(self._level)
        self._frame_end_s = 0.0

    def broadcast(self, live: LiveRound) -> Readings:
        """Who hears that frame, and what each measures. `reply` then takes their answers."""
        frame, air, carriers = live.frame, self._air, self._carriers
        listening = self._listening(frame.frame_code, live.frame_bytes)
        first = live.start // (KNOT_SYMBOLS * air.samples_per_symbol)
        stop = first + listening.knots
        carriers.cover(
            first, max(stop, live.capture.stop // air.samples_per_symbol // KNOT_SYMBOLS + 2)
        )
        cycles = carriers.cycles[:, first - carriers.first : stop - carriers.first]
        self._readings = readings = listening.read(cycles, self._rng)
        is_heard, cfos_hz, phases_cycles, _, snrs_db = readings
        for node, link in self._lossy:
            is_heard[node] &= link.losses.random() >= link.frame_loss
        self._frame_end_s = end_s = (stop - 1) * carriers.knot_s
        if frame.coherent or frame.kind == Kind.EXPERIMENT:  # As in nodes/responder.py.
            symbols, heard_at_s = live.frame_symbols, self._heard_at_s
            frame_s = symbols / air.symbol_rate
            for node, tracker in self._trackers.items():
                if is_heard[node]:
                    since_s = end_s - heard_at_s.get(node, end_s)
                    energy, heard_at_s[node] = symbols * 10 ** (snrs_db[node] / 10), end_s
                    hz, cycles_at_end = cfos_hz[node], phases_cycles[node]
                    cfos_hz[node] = tracker.follow(hz, cycles_at_end, energy, frame_s, since_s)
        return readings

    def holds_less_than(self, node: int, symbols: int) -> float | None:
        """That node's own estimate of how long its phase holds, if so many symbols outlast that."""
        return self._trackers[node].holds_less_than(symbols / self._air.symbol_rate)

    def held_symbols(self, node: int) -> int:
        """The same estimate, in symbols."""
        return self._trackers[node].held_symbols(self._air.symbol_rate)

    def as_sent(self, sendings: list[Sending], count: int) -> tuple[Samples, list[bool]]:
        """Their symbols as the rows of an array, and whether each transmitter can carry them."""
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
        acking: dict[tuple[int, float], list[tuple[int, Burst]]] = defaultdict(list)
        replying: dict[tuple[int, float], list[tuple[int, Burst]]] = defaultdict(list)
        row = 0
        for sending in sendings:
            group, burst = self._burst(live, sending, first_s, late, draws.pop(), draws.pop())
            if sending.row is not None:
                acking[group].append((sending.row, burst))
            if sending.symbols is not None:
                replying[group].append((row, burst))
                row += 1
        first_knot = first_s / carriers.knot_s - carriers.first

        def mixed(members: list[tuple[int, Burst]], table: Samples, first: int) -> Samples:
            rows, bursts = zip(*members, strict=True)
            chosen = table if len(rows) == len(table) else table[list(rows)]
            return self._mixer.mix(
                chosen,
                np.array(bursts),
                first,
                carriers.cycles,
                first_knot,
                self._jitter,
                common_jitter,
            )

        acks = [Streams(mixed(each, _rows(book), 0), *group) for group, each in acking.items()]
        for each in acks:
            each.streams[:] *= signs("cover", live.frame.cover, book.ack_symbols)[:, None]
        first = live.answer_symbols - live.reply_symbols
        replies = [Streams(mixed(each, symbols, first), *at) for at, each in replying.items()]
        return Modelled(self._receiver, live, acks, replies, may_be_blank)

    def _burst(
        self,
        live: LiveRound,
        sending: Sending,
        first_s: float,
        frame_late: float,
        timing_draw: float,
        jitter_draw: float,
    ) -> tuple[tuple[int, float], Burst]:
        """Timed and rotated as `testbed.link.ack` does it, and with the group that it falls in."""
        node, told, readings = sending.node, as_heard(sending.told), self._readings
        link, hz, rate = self._links[node], readings.cfo_hz[node], self._air.symbol_rate
        delay = link.delay.real + frame_late + readings.late_symbols[node] - told.advance_symbols
        delay += (2 * timing_draw - 1) * link.timing_jitter
        steps = round(delay * DELAY_STEPS)
        if live.frame.coherent:
            carried = readings.phase_cycles[node] + hz * (first_s - self._frame_end_s)
            cycles = carried + told.phase_cycles + link.round_trip_cycles
        else:
            cycles = link.one_way_cycles - hz * live.answer_symbols / 2 / rate
        size, jitter_cycles, limit = self._levels(node, told.level_db)
        if link.fades:
            size, cycles = size * math.sqrt(self._rng.exponential()), self._rng.random()
        rest, jitter_at = delay - steps / DELAY_STEPS, int(jitter_draw * _JITTER_STARTS)
        burst = Burst(
            node, size, cycles, hz / rate, rest, link.delay.imag, jitter_cycles, jitter_at, limit
        )
        return (steps, link.filter_size), burst

    def _level(self, node: int, level_db: int) -> tuple[float, float, float]:
        """A burst's amplitude, its jitter and its full scale. Levels under 0 dB are digital."""
        link = self._links[node]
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
        return Listening(self._links, self._air, CODINGS[frame_code], frame_bytes)


@kept_with_book
def _rows(book: Codebook) -> Samples:
    return book.rows.astype(np.complex64)
