"""The one way to open a radio, so that no caller can go round its limits."""

from collections.abc import Callable

from testbed.config.air import AirConfig
from testbed.config.radio.common import RadioSettings
from testbed.radio.backends import open_board
from testbed.radio.duty import DutyLimited
from testbed.radio.protocol import Radio
from testbed.radio.pump import Pump
from testbed.radio.reopening import Reopening
from testbed.radio.separate import SeparateRadio
from testbed.radio.sim import MAX_BLOCK_S, AirPort, SimRadio


def open_radio(
    settings: RadioSettings,
    air: AirConfig,
    join_air: Callable[[], AirPort],
    virtual_pump: Callable[[], Pump] | None = None,
    patient: bool = False,
    max_block_s: float = MAX_BLOCK_S,
) -> Radio:
    """Open the radio that `settings` describe. `join_air` is called for a simulated one.

    A board streams in a process of its own, unless it is emulated on a `virtual_pump`'s time.
    If `patient`, one that cannot be opened yet is waited for.
    """
    radio: Radio
    if not settings.is_real:
        radio = SimRadio(join_air(), air, settings.headroom_db, max_block_s)
    else:
        settings.check(air)

        def open_once() -> Radio:
            if virtual_pump:
                return open_board(settings, air, virtual_pump())
            return SeparateRadio(settings, air)

        radio = Reopening(open_once, patient)
    if air.max_duty_cycle is None:
        return radio
    return DutyLimited(radio, air, air.max_duty_cycle, uses_slots=settings.slot_s > 0)
