"""One radio by itself, on any backend."""

from contextlib import closing, contextmanager

import numpy as np
import pytest

from basestation.lab.bench import Bench
from testbed.config.lab import Mode
from testbed.dsp.kernels import add_into
from tests.support.labs import PLUTO, USRP, board_lab, configure
from tests.support.modulator import shape

SIM = {"driver": "sim"}
STAMPED = PLUTO | {"timing": "timestamps"}
BOARDS = [pytest.param(PLUTO, id="pluto"), pytest.param(USRP, id="uhd", marks=pytest.mark.uhd)]
PROBE = shape(np.random.default_rng(0).choice([-1, 1], 250), 4, 40, 1080)[0].astype(np.complex64)


class Rig:
    def __init__(self, bench, radio, air, name):
        self.bench, self.radio, self.air = bench, radio, air
        self.board = bench.boards.get(name)
        self.slot = air.samples(bench.settings[name].slot_s)
        self.margin = air.samples(0.02) if bench.abilities.real_time else 0
        self.now = 0
        self.listen(0, 1)

    def listen(self, start, count):
        heard = np.zeros(count, np.complex64)
        while self.now < start + count:
            block = self.radio.read()
            add_into(heard, start, block.samples, block.start)
            self.now = max(self.now, block.stop)
        return heard

    def pass_time(self, seconds):
        self.listen(self.now + self.air.samples(seconds), 1)

    def give_slot(self):
        start = self.radio.earliest() + self.margin
        self.radio.offer_slot(start, self.slot)
        self.listen(start + 3 * self.slot, 1)

    def echo(self, level_db=0.0, wait=0):
        """Send the probe. Returns how many samples late, and how strong, the radio hears it."""
        start = self.radio.earliest() + self.margin + wait
        self.radio.send(start, PROBE, level_db)
        match = abs(np.correlate(self.listen(start - 100, 3000), PROBE))
        lag = int(np.argmax(match))
        bend, slope, top = np.polyfit([-1, 0, 1], match[lag - 1 : lag + 2], 2)
        return lag - 100 - slope / (2 * bend), 20 * np.log10(top)


class TightBench(Bench):
    """The radio under test stands at the basestation, but with a node's short blocks."""

    def buffered_for(self, name):
        return self.config.air


@contextmanager
def open_rig(config, mode, name="basestation"):
    with TightBench(config, mode, 1) as bench, closing(bench.open(name)) as radio:
        yield Rig(bench, radio, config.air, name)


def emulated(radio, sim=None, **air):
    lab = board_lab(radio, [SIM], {"basestation": sim}, **air)
    return open_rig(configure(lab, Mode.EMULATE), Mode.EMULATE)
