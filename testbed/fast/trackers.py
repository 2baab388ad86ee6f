"""`testbed.link.carrier.CarrierTracker` for all the nodes at once. That says what each step is."""

import numpy as np
from numpy.typing import NDArray

from testbed.fast.carriers import Doubles
from testbed.fast.listening import Readings
from testbed.link import carrier
from testbed.link.carrier import GATE_DEVIATIONS, combined


class Trackers:
    """`walks` has each node's `assumed_walk`."""

    def __init__(self, walks: Doubles, carrier_hz: float) -> None:
        self._walks, self._drift_hz_per_s = walks, carrier.DRIFT_PER_S * carrier_hz
        self._hz, self._variance, self._phase_cycles = np.zeros((3, len(walks)))
        self._heard_at_s = np.full(len(walks), np.nan)
        """NaN until a node has heard a frame, so that every test which looks back at one fails."""
        self._surprises = np.full((len(walks), carrier.SURPRISES_REMEMBERED), np.inf)
        self._frames = np.zeros(len(walks), int)
        self._excess = np.ones(len(walks))

    def follow(self, readings: Readings, symbols: int, frame_s: float, end_s: float) -> None:
        """Improve, in place, the `cfo_hz` of the nodes that have heard that frame."""
        is_heard, hz, phase_cycles, _, snr_db = readings
        walks, excess, since_s = self._walks, self._excess, end_s - self._heard_at_s
        variance = carrier.cramer_rao_bound(symbols * 10 ** (snr_db / 10), frame_s)
        variance += carrier.slope_variance(walks, frame_s)

        def take_in(is_fit: NDArray[np.bool_], other_hz: Doubles, other_variance: Doubles) -> None:
            both_hz, both_variance = combined(hz, variance, other_hz, other_variance)
            np.copyto(hz, both_hz, where=is_fit)
            np.copyto(variance, both_variance, where=is_fit)

        aged = self._variance + (self._drift_hz_per_s * since_s) ** 2
        surprises = (hz - self._hz) ** 2 / (variance + aged)
        take_in(surprises < GATE_DEVIATIONS**2 * excess, self._hz, aged)
        self._learn(np.flatnonzero(is_heard & (since_s > 0)), surprises)
        innovation = (phase_cycles - self._phase_cycles - hz * since_s + 0.5) % 1 - 0.5
        deviation = np.sqrt(excess * (variance * since_s + walks) * since_s)
        can_unwrap = deviation < carrier.UNWRAP_LIMIT_CYCLES
        can_unwrap &= abs(innovation) < GATE_DEVIATIONS * deviation
        take_in(can_unwrap, hz + innovation / since_s, walks / since_s)
        np.copyto(self._hz, hz, where=is_heard)
        np.copyto(self._variance, variance, where=is_heard)
        np.copyto(self._phase_cycles, phase_cycles, where=is_heard)
        np.copyto(self._heard_at_s, end_s, where=is_heard)

    def holds_less_than(self, node: int, burst_s: float) -> float | None:
        """The seconds for which that node expects its phase to hold, if under `burst_s`."""
        variance, walk = self._variance.item(node), self._walks.item(node)
        excess = self._excess.item(node)
        return carrier.holding_s(variance, walk, self._drift_hz_per_s, excess, burst_s)

    def _learn(self, nodes: NDArray[np.intp], surprises: Doubles) -> None:
        frames = self._frames[nodes]
        self._surprises[nodes, frames % carrier.SURPRISES_REMEMBERED] = surprises[nodes]
        self._frames[nodes] = frames = frames + 1
        if len(due := nodes[frames % carrier.REVIEW_FRAMES == 0]):
            ordered, rows = np.sort(self._surprises[due]), np.arange(len(due))
            half = np.minimum(self._frames[due], carrier.SURPRISES_REMEMBERED) // 2
            medians = (ordered[rows, half - 1] + ordered[rows, half]) / 2
            self._excess[due] = np.maximum(medians / carrier.MEDIAN_SURPRISE, 1.0)
