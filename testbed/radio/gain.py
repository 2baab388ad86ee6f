"""Power control's level as hardware gain and digital scale, never past the gain limit."""

import math
from collections.abc import Callable

from testbed.config.radio.common import RadioSettings
from testbed.config.radio.gains import Range
from testbed.dsp.kernels import amplitude
from testbed.errors import RadioError
from testbed.radio.protocol import TX_RMS

_STEP_DB = 0.25


def gain_remedy(key: str, range_db: Range) -> str:
    """What to tell a user who has set a gain that the board does not have."""
    least_db, most_db = range_db
    if least_db == most_db:
        return f"Its gain is fixed: set {key} to {least_db:g}."
    return f"Set {key} from {least_db:g} to {most_db:g}, its range at this frequency."


class TxGain:
    """`apply` sets the board's gain, and returns the gain that the board then reports."""

    def __init__(
        self, settings: RadioSettings, range_db: Range, apply: Callable[[float], float]
    ) -> None:
        assert settings.tx_gain_db is not None
        self._stated_db = settings.tx_gain_db
        self._limit_db = self._stated_db + settings.headroom_db
        self._apply = apply
        self._asked_db: float | None = None
        self.actual_db = 0.0
        self._set(self._stated_db)
        if abs(self.actual_db - self._stated_db) > 1:
            raise RadioError(
                f"the board made tx_gain_db {self._stated_db:g} into {self.actual_db:g}. "
                + gain_remedy("tx_gain_db", range_db)
            )

    def scale(self, level_db: float, idle: bool) -> float:
        """What to multiply a burst's unit-power samples by.

        A change of gain acts at once, even on bursts that are queued, so it is made only while
        the transmitter is `idle`. Until then a burst is no stronger than the present gain allows.
        Levels below the stated gain are digital, which is instant and leaves the phase alone.
        """
        wanted_db = min(self._stated_db + level_db, self._limit_db)
        if idle:
            self._set(max(wanted_db, self._stated_db))
        return TX_RMS * amplitude(min(wanted_db - self.actual_db, 0.0))

    def _set(self, gain_db: float) -> None:
        asked_db = math.floor(gain_db / _STEP_DB) * _STEP_DB
        if asked_db == self._asked_db:
            return
        self._asked_db, self.actual_db = asked_db, self._apply(asked_db)
        if self.actual_db > self._limit_db:  # A coarser board has rounded up.
            self.actual_db = self._apply(asked_db - 2 * (self.actual_db - asked_db))
        if self.actual_db > self._limit_db:
            raise RadioError(
                f"the board cannot go below {self.actual_db:g} dB of TX gain, which is over "
                f"the limit of {self._limit_db:g}. Raise tx_gain_db, and add an attenuator."
            )
