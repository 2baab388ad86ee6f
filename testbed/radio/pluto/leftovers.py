"""Undo what other programs leave on a Pluto, which keeps every setting until it loses power.

Names and values are those of Analog Devices' Linux drivers (drivers/iio/adc/ad9361.c for the
chip). `xo_correction` is left alone, since it is the owner's calibration of the clock.
"""

import errno
from typing import Any

from testbed.radio.pluto import tdd

_INPUT, _OUTPUT = False, True
_SELF_TESTS_OFF = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0 0 0 0"}
_CHIP = {"calib_mode": "auto", "trx_rate_governor": "nominal"}
_CHIP_CHANNELS = {
    ("altvoltage0", _OUTPUT): {"external": "0", "powerdown": "0"},  # The RX synthesiser.
    ("altvoltage1", _OUTPUT): {"external": "0"},
    ("voltage0", _INPUT): {
        "gain_control_mode": "manual",
        "bb_dc_offset_tracking_en": "1",
        "rf_dc_offset_tracking_en": "1",
        "quadrature_tracking_en": "1",
    },
}
_PORTS = {_INPUT: "A_BALANCED", _OUTPUT: "A"}
_NO_IQ_CORRECTION = {"calibscale": "1.000000", "calibphase": "0.000000", "calibbias": "0"}


def wake(sdr: Any) -> None:
    """A sleeping chip refuses its settings. In `alert` it takes them, and does not yet transmit."""
    sdr._ctrl.attrs["ensm_mode"].value = "alert"


def undo(sdr: Any) -> None:
    """Connect both streams to the antennas, through nothing but the chip's usual corrections."""
    chip = sdr._ctrl
    _set(chip.debug_attrs, _SELF_TESTS_OFF)
    _set(chip.attrs, _CHIP)
    for channel, wanted in _CHIP_CHANNELS.items():
        _set(chip.find_channel(*channel).attrs, wanted)
    for side, core in ((_INPUT, sdr._rxadc), (_OUTPUT, sdr._txdac)):
        for rail in ("voltage0", "voltage1"):
            _set(core.find_channel(rail, side).attrs, _NO_IQ_CORRECTION)
        try:
            _set(chip.find_channel("voltage0", side).attrs, {"rf_port_select": _PORTS[side]})
        except OSError as error:
            if error.errno != errno.EINVAL:  # That is firmware which is locked to another port.
                raise
    tdd.rest(sdr.ctx)
    chip.attrs["ensm_mode"].value = "fdd"


def _set(attributes: dict[str, Any], wanted: dict[str, str]) -> None:
    """Firmware may lack a setting, or refuse any write to it, as an AD9363's does to `external`."""
    for name, value in wanted.items():
        if name in attributes and attributes[name].value != value:
            attributes[name].value = value
