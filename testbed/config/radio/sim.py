"""The `radio` section of a simulated radio."""

from typing import ClassVar

from testbed.config.radio.common import RadioSettings


class SimSettings(RadioSettings):
    """With `snr_db`, only the headroom in its gains matters. With a path loss it is a Pluto."""

    is_real: ClassVar[bool] = False
    turnaround_s: ClassVar[float] = 0.02
    coherent_turnaround_s: ClassVar[float] = 0.02
    lead_s: ClassVar[float] = 0.0
    horizon_s: ClassVar[float] = 0.02
    """Its longest block. Its time waits for the host, which therefore needs no more."""
    ppm_range: ClassVar[float] = 25.0

    driver: str = "sim"


def simulated(radio: RadioSettings) -> SimSettings:
    """What stands in for any radio under --simulate or --fast."""
    return SimSettings(max_tx_gain_db=max(0.0, radio.headroom_db))
