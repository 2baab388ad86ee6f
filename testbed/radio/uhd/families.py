"""How the USRP families differ, and which sample rates each can make. No input or output here."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from testbed.config.air import MIN_SAMPLE_RATE_HZ

MAX_SAMPLE_RATE_HZ = 20e6
"""The most that hardware.yaml takes."""
RATE_TOLERANCE_HZ = 0.1
_LEAST_B200_CLOCK_HZ = 16e6


@dataclass(frozen=True)
class Family:
    """USRPs that share their clocks and filters. `names` are how UHD's names for them begin.

    Each entry of `clock_choices_hz` has the master clocks that one kind of board can be opened
    with, in our order of preference. A family with none sets its clock while open. Only a family
    that `drops_late_bursts` knows `underflow_policy`: the others send any packet that is on time.
    """

    names: tuple[str, ...]
    clock_choices_hz: tuple[tuple[float, ...], ...] = ()
    largest_cic: int = 128
    drops_late_bursts: bool = False
    on_ethernet: bool = False

    def clocks_hz(self, present_hz: float) -> tuple[float, ...]:
        """The clocks of a board that has come up with that one."""
        fitting = (clocks for clocks in self.clock_choices_hz if round(present_hz) in clocks)
        return next(fitting, (present_hz,))

    def rates_hz(self, clock_hz: float, largest_divisor: int) -> set[float]:
        """A CIC filter divides the clock, and so may each half-band filter, by 2.

        A B2xx or N2xx has two of those (tx_dsp_core_200.cpp). Later boards have three, but UHD
        uses the third only from 4.10 on (ddc_block_control.cpp). `largest_divisor` tells which.
        """
        cics = range(1, self.largest_cic + 1)
        divisors = {cic * halves for cic in cics for halves in (1, 2, 4, 8)}
        return {clock_hz / divisor for divisor in divisors if divisor <= largest_divisor}

    def clock_for(self, rate_hz: float, present_hz: float, largest_divisor: int) -> float:
        """A clock that makes that rate. It is the present one if that does, or if none does."""
        for clock_hz in (present_hz, *self.clocks_hz(present_hz)):
            made = self.rates_hz(clock_hz, largest_divisor)
            if any(abs(rate - rate_hz) <= RATE_TOLERANCE_HZ for rate in made):
                return clock_hz
        return present_hz

    def nearest_rate_hz(
        self, rate_hz: float, clocks_hz: Iterable[float], largest_divisor: int
    ) -> float:
        """The nearest rate that those clocks make. A whole one wins: other boards need it too."""
        made = {rate for clock_hz in clocks_hz for rate in self.rates_hz(clock_hz, largest_divisor)}
        allowed = [rate for rate in made if MIN_SAMPLE_RATE_HZ <= rate <= MAX_SAMPLE_RATE_HZ]
        return min(allowed, key=lambda rate: (rate % 1 != 0, abs(rate - rate_hz), rate))


B2XX = Family(("b2",), drops_late_bursts=True)
N2XX = Family(("n2", "usrp2"), ((100e6,),), drops_late_bursts=True, on_ethernet=True)
# x300_defaults.hpp. For the CIC, duc.yml and ddc.yml.
X3XX = Family(("x3", "ni-2974"), ((200e6, 184.32e6),), largest_cic=255, on_ethernet=True)
# magnesium_constants.hpp for the N300 and N310, and rhodium_constants.hpp for the N320 and N321.
N3XX = Family(
    ("n3",),
    ((125e6, 122.88e6, 153.6e6), (200e6, 250e6, 245.76e6)),
    largest_cic=255,
    on_ethernet=True,
)
# X410ClockPolicy in MPM, for the FPGA images of 200 MHz and of 100 MHz.
X4XX = Family(("x4",), ((250e6, 245.76e6), (125e6, 122.88e6)), largest_cic=255, on_ethernet=True)
OTHER = Family(())


def family_of(model: str) -> Family:
    """The family of a name that `get_mboard_name` gives, such as B210, N210r4 or x410."""
    known = (B2XX, N2XX, X3XX, N3XX, X4XX)
    return next((each for each in known if model.casefold().startswith(each.names)), OTHER)


def b200_clock_hz(rate_hz: float) -> float:
    """The rate, doubled until it is a clock that suits the board's converter."""
    doublings = max(0, math.ceil(math.log2(_LEAST_B200_CLOCK_HZ / rate_hz)))
    return math.ldexp(rate_hz, doublings)
