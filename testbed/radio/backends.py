"""The code behind each driver that hardware.yaml may name. It is loaded when it is first used."""

from importlib import import_module

from testbed.config.air import AirConfig
from testbed.config.radio.common import RadioSettings
from testbed.radio.protocol import Radio
from testbed.radio.pump import Pump

BACKENDS = {"pluto": "testbed.radio.pluto.radio", "uhd": "testbed.radio.uhd.radio"}
"""Each of these modules has an `open_board` and a `driver_versions`."""


def open_board(settings: RadioSettings, air: AirConfig, pump: Pump) -> Radio:
    """Open the board that those settings describe, and have `pump` keep its streams going."""
    radio: Radio = import_module(BACKENDS[settings.driver]).open_board(settings, air, pump)
    return radio


def driver_versions(driver: str) -> dict[str, str]:
    """The versions of that driver's parts, or RadioError if it cannot be used. `sim` has none."""
    return import_module(BACKENDS[driver]).driver_versions() if driver in BACKENDS else {}
