"""The basestation's antennas after the first. They share its oscillator and each path's delay."""

import math
from collections.abc import Sequence

import numpy as np

from testbed.config.air import AirConfig
from testbed.dsp.kernels import Samples
from testbed.fast.links import Links
from testbed.fast.mixing import DELAY_STEPS, FILTERED_REACH_SYMBOLS, TERMS
from testbed.fast.reception import Modelled, Receiver, Streams
from testbed.rounds.live import LiveRound
from testbed.sim.frontend import FrontEnd


class OtherAntennas:
    """There are `count`, each with its own noise, DC, IQ image and converter.

    They draw from a generator of their own, so the first antenna's numbers are as without them.
    """

    def __init__(self, links: Links, air: AirConfig, rng: np.random.Generator) -> None:
        self._links, self._rng, station = links.each, rng, links.station
        self.count, gain_db = station.config.antennas - 1, 20 * math.log10(station.front_end.gain)
        front_ends = [FrontEnd(station.config, rng, gain_db=gain_db) for _ in range(self.count)]
        self._receivers = [Receiver(front_end, air, rng) for front_end in front_ends]
        self._images = np.array([front_end.rx_image for front_end in front_ends])[:, None]
        self._lasting = self._rayleigh(len(links.each.amplitude))

    def gains(self, nodes: Sequence[int]) -> Samples:
        """(nodes, antennas), for one reply. Each is against the first antenna's lasting gain."""
        link, rows = self._links, np.array(nodes)
        gains: Samples = self._lasting[rows]
        fades = link.fades[rows]
        is_steady = ~(link.is_scattered[rows] | fades)
        gains[is_steady] = np.exp(1j * np.angle(gains[is_steady]))
        gains[fades] = self._rayleigh(int(fades.sum()))
        gains *= (link.mean_amplitude[rows] / link.amplitude[rows])[:, None]
        return gains

    def receive(self, live: LiveRound, replies: Sequence[Streams]) -> tuple[Samples, bool]:
        """The (antennas, L) symbols of (antennas, L, 3) streams, and whether any have clipped.

        This is what `Modelled` does, for all at once. One that may clip is left to that.
        """
        alike, has_clipped = self._receivers[0], False
        symbols = alike.noise(live.reply_symbols, live.frame, self.count)
        arriving = sum(map(_shaped, replies), np.zeros_like(symbols))
        arriving *= np.float32(alike.front_end.gain)
        symbols += arriving + self._images * arriving.conj()
        for row in np.flatnonzero(abs(arriving).max(axis=1) > alike.safe_amplitude).tolist():
            own = [each._replace(streams=each.streams[row].copy()) for each in replies]
            reception = Modelled(self._receivers[row], live, (), own, may_be_blank=True)
            symbols[row] = reception.symbols(None)
            has_clipped |= reception.has_clipped_symbols
        return symbols, has_clipped

    def _rayleigh(self, nodes: int) -> Samples:
        """Independent gains, with a mean power of 1."""
        rails = self._rng.standard_normal((nodes, 2 * self.count), np.float32)
        rails *= math.sqrt(0.5)
        return rails.view(np.complex64)


def _shaped(replies: Streams) -> Samples:
    """The antennas' streams are laid end to end, with gaps that no pulse reaches across."""
    antennas, count, _ = replies.streams.shape
    gap = FILTERED_REACH_SYMBOLS + abs(replies.steps // DELAY_STEPS)
    spaced = np.zeros((antennas, count + gap, TERMS), np.complex64)
    spaced[:, :count] = replies.streams
    in_a_row = replies._replace(streams=spaced.reshape(-1, TERMS))
    return in_a_row.shaped(0, antennas * (count + gap), 1).reshape(antennas, -1)[:, :count]
