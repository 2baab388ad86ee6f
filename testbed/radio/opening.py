"""The one way to open a radio, so that no caller can go round its limits."""

from collections.abc import Callable

from testbed.config.air import AirConfig
from testbed.radio.duty import DutyLimited
from testbed.radio.protocol import Radio
from testbed.radio.reopening import Reopening
from testbed.radio.settings import RadioSettings
from testbed.radio.sim import AirPort, SimRadio


def open_radio(settings: RadioSettings, air: AirConfig, join_air: Callable[[], AirPort]) -> Radio:
    """Open the radio that `settings` describe. `join_air` is called for a simulated one."""
    radio: Radio
    if settings.is_real:
        settings.check(air)
        radio = Reopening(lambda: settings.open(air))
    else:
        radio = SimRadio(join_air(), air, settings.headroom_db)
    if air.max_duty_cycle is None:
        return radio
    return DutyLimited(radio, air, air.max_duty_cycle, uses_slots=settings.slot_s > 0)
