"""The basestation's carrier as each node sees it: a clock's error, drift and walk, in cycles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from testbed.config.air import AirConfig
from testbed.sim.oscillator import Crystal

KNOT_SYMBOLS = 64
"""Phases are drawn this far apart. Between two knots the default walk strays by 0.2 degrees."""
_KNOTS_A_PAGE = 1024
Doubles = NDArray[np.float64]


class Carriers(ABC):
    """Of those `crystals`, the basestation's first. Frames come in the order of their knots."""

    def __init__(self, crystals: Crystal, air: AirConfig, rng: np.random.Generator) -> None:
        self._crystals, self._carrier_hz, self._rng = crystals, air.frequency, rng
        self.knot_s = KNOT_SYMBOLS / air.symbol_rate
        self._steps = np.sqrt(crystals.walk_per_s * self.knot_s)[:, None]
        self._walked = np.zeros_like(self._steps)

    @abstractmethod
    def in_frame(self, first: int, weights: Doubles) -> Doubles:
        """(sums, nodes): the phases from that knot on, summed by the (sums, knots) weights."""

    @abstractmethod
    def in_reply(self, nodes: Sequence[int], first: int, stop: int) -> Doubles:
        """(nodes, knots): their phases at those knots, which follow the last frame."""

    def _parabolas(self, crystals: Crystal, first: int, knots: int) -> tuple[Doubles, ...]:
        """Drift bends each phase into a parabola, which three times fix.

        A share s of the way through those knots, it is begin + s (rise + bend (1 - s)). Each of the
        three is (crystals, 1).
        """
        times_s = np.array([[(first + share * knots) * self.knot_s] for share in (0, 0.5, 1)])
        begin, middle, end = self._carrier_hz * crystals.time_error(times_s, np)[..., None]
        return begin, end - begin, 4 * middle - 2 * (begin + end)


class UnbrokenCarriers(Carriers):
    """Every node's phase is drawn at every knot, as aligned phases need it."""

    def __init__(self, crystals: Crystal, air: AirConfig, rng: np.random.Generator) -> None:
        super().__init__(crystals, air, rng)
        self._first = self._frame_first = 0
        self._cycles: Doubles = np.zeros((len(self._steps) - 1, 0))

    def in_frame(self, first: int, weights: Doubles) -> Doubles:
        self._frame_first = first
        return weights @ self._between(first, first + weights.shape[1]).T

    def in_reply(self, nodes: Sequence[int], first: int, stop: int) -> Doubles:
        return self._between(first, stop).take(nodes, axis=0)

    def _between(self, first: int, stop: int) -> Doubles:
        """The knots before the last frame are forgotten."""
        while stop > (end := self._first + self._cycles.shape[1]):
            spent = min(self._frame_first, end) - self._first
            self._cycles = np.hstack([self._cycles[:, spent:], self._page(end)])
            self._first += spent
        return self._cycles[:, first - self._first : stop - self._first]

    def _page(self, first: int) -> Doubles:
        begin, rise, bend = self._parabolas(self._crystals, first, _KNOTS_A_PAGE)
        shares = np.arange(_KNOTS_A_PAGE) / _KNOTS_A_PAGE
        steps = self._rng.standard_normal((len(begin), _KNOTS_A_PAGE)) * self._steps
        walks = self._walked + steps.cumsum(axis=1)
        self._walked = walks[:, -1:]
        own = walks + begin + shares * (rise + bend * (1 - shares))
        return np.asarray(own[0] - own[1:])


class SparseCarriers(Carriers):
    """For thousands of nodes: each walk is drawn only where it is used.

    From frame to frame, and from a frame to its reply, that is the same walk. But a later frame
    does not know which way it went in an earlier reply, so two replies differ by a little more.
    """

    _walked_to = 0

    def in_frame(self, first: int, weights: Doubles) -> Doubles:
        """The sums and the last phase are jointly Gaussian, so three draws serve for any frame."""
        knots = weights.shape[1]
        with_last = np.vstack([weights, np.arange(knots) == knots - 1])
        each_step = with_last[:, ::-1].cumsum(axis=1)[:, ::-1]  # It is in all the later knots.
        mixing = np.linalg.qr((each_step * self._strides(first, knots)).T, mode="r")
        draws = self._rng.standard_normal((len(self._steps), len(mixing)))
        walks = self._walked * each_step[:, 0] + self._steps * (draws @ mixing)
        self._walked, self._walked_to = walks[:, -1:], first + knots - 1
        shares = np.arange(knots) / knots
        terms = weights @ np.array([np.ones(knots), shares, shares * (1 - shares)]).T
        own = walks[:, :-1] + np.hstack(self._parabolas(self._crystals, first, knots)) @ terms.T
        return np.asarray(own[0] - own[1:]).T

    def in_reply(self, nodes: Sequence[int], first: int, stop: int) -> Doubles:
        rows, knots = np.array([-1, *nodes]) + 1, stop - first
        steps = self._rng.standard_normal((len(rows), knots)) * self._strides(first, knots)
        walks = self._walked[rows] + self._steps[rows] * steps.cumsum(axis=1)
        crystals = Crystal(*(field[rows] for field in self._crystals))
        begin, rise, bend = self._parabolas(crystals, first, knots)
        shares = np.arange(knots) / knots
        own = walks + begin + shares * (rise + bend * (1 - shares))
        return np.asarray(own[0] - own[1:])

    def _strides(self, first: int, knots: int) -> Doubles:
        """The deviation of the step to each of those knots. The first comes from the last frame."""
        return np.sqrt([max(first - self._walked_to, 0)] + [1] * (knots - 1))
