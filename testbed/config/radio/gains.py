"""The gains that a board offers."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Range = tuple[float, float]
"""The least and the most, in dB."""


class GainRanges(BaseModel):
    """Those of one board, at the frequency that it is tuned to. Agents report them."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    model: Annotated[str, Field(max_length=200)]
    tx_db: Range
    rx_db: Range


def pluto_ranges(frequency_hz: float) -> GainRanges:
    """The chip has three bands, each with its RX gains (ad9361.c, full_gain_table_abs_gain)."""
    if frequency_hz <= 1.3e9:
        rx_db = (-1, 73)
    elif frequency_hz <= 4e9:
        rx_db = (-3, 71)
    else:
        rx_db = (-10, 62)
    return GainRanges(model="Pluto", tx_db=(-89.75, 0), rx_db=rx_db)


def at_frequency(usrp: GainRanges, frequency_hz: float) -> GainRanges:
    """Correct the ranges that UHD gives for a USRP.

    Up to 500 MHz an X410 cuts its RX gain to 38 dB (zbx_constants.hpp), while UHD goes on giving
    its range as 0 to 60 (zbx_dboard.cpp).
    """
    if usrp.model.casefold().startswith("x410") and frequency_hz <= 500e6:
        return usrp.model_copy(update={"rx_db": (0.0, 38.0)})
    return usrp
