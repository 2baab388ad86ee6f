"""A radio's side of a link budget. docs/reference/simulator.md gives the sources."""

import math
from dataclasses import dataclass

from testbed.config.air import AirConfig

THERMAL_DBM_PER_HZ = -174.0
"""kT at 290 K."""
BURST_DBFS = -6.0
"""Where a burst's power lies on the transmitter's scale."""
CONVERTER_NOISE_DBFS = -58.3
"""A receiver's own noise in one sample, at low gain: 2.5 steps of 2,048."""


@dataclass(frozen=True)
class Budget:
    """`full_power_dbm` is that of a full-scale tone at a TX gain of 0 dB.

    Power rises with the TX gain as far as `saturates_at_db`. A receiver's full scale is an input of
    `full_scale_dbm` less its gain. Unless the budget `is_known`, its power or its noise figure is
    borrowed from another board: that serves a rehearsal, but the doctor derives no amount from it.
    """

    full_power_dbm: float
    noise_figure_db: float
    full_scale_dbm: float = 0.0
    saturates_at_db: float = math.inf
    is_known: bool = False

    def sent_dbm(self, tx_gain_db: float) -> float:
        """A burst's power."""
        return self.full_power_dbm + min(tx_gain_db, self.saturates_at_db) + BURST_DBFS

    def noise_rise_db(self, rx_gain_db: float, air: AirConfig) -> float:
        """How far the amplified thermal noise raises the converter's own."""
        thermal_dbm = THERMAL_DBM_PER_HZ + 10 * math.log10(air.sample_rate) + self.noise_figure_db
        return 10 * math.log10(1 + 10 ** ((thermal_dbm - self._converter_dbm(rx_gain_db)) / 10))

    def noise_dbm(self, rx_gain_db: float, air: AirConfig) -> float:
        """Both together, at the input and in one symbol: a signal of this power has 0 dB of SNR."""
        in_sample_dbm = self._converter_dbm(rx_gain_db) + self.noise_rise_db(rx_gain_db, air)
        return in_sample_dbm - 10 * math.log10(air.samples_per_symbol)

    def _converter_dbm(self, rx_gain_db: float) -> float:
        """The converter's noise in one sample, referred to the input."""
        return self.full_scale_dbm - rx_gain_db + CONVERTER_NOISE_DBFS


PLUTO = Budget(7.0, 3.0, is_known=True)
