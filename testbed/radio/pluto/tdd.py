"""Put the FPGA's timing engine to rest. Firmware has it from v0.38, to gate both streams.

Its second output lets reception start. On v0.38 the third holds the transmitter in reset while it
is high, and on v0.39 while it is low. The resting levels are TDD_DEFAULT_POL in
projects/pluto/system_bd.tcl, at the commit of analogdevicesinc/hdl that each release pins.
"""

import re
from typing import Any

_RESTING_LEVELS = {
    r"v0\.38": (0, 1, 0),
    r"v0\.39": (0, 1, 1),
    # A build is named by `git describe`. These are the two timestamping releases of
    # pgreenland/plutosdr-fw, as built after they were tagged, and before.
    r"v0\.38(_plutoplus)?_with_timestamping": (0, 1, 0),
    r"v0\.3[78]-\d+-g(1eb4|52f4)[0-9a-f]*": (0, 1, 0),
}


def caution(context: Any) -> str | None:
    """What the user must know if the board has an engine that `rest` leaves alone."""
    if _engine(context) is None or _resting_levels(context):
        return None
    return (
        "The timing engine of its firmware is not one that we know, so it is not reset. If "
        "another program has used the board, unplug it, and plug it in again."
    )


def rest(context: Any) -> None:
    """Stop the engine, with its outputs at the levels that let both streams run.

    This is done whatever its attributes read, since they do not show the outputs. The polarity
    register is 0 at power-on, and takes writes only while the engine is off (axi_tdd_regmap.sv).
    The outputs copy it only while the engine is on (axi_tdd_channel.sv).
    """
    engine, levels = _engine(context), _resting_levels(context)
    if engine is None or levels is None:
        return
    engine.attrs["enable"].value = "0"
    for output, level in zip(engine.channels, levels, strict=False):
        output.attrs["enable"].value = "0"
        output.attrs["polarity"].value = str(level)
    engine.attrs["enable"].value = "1"
    engine.attrs["enable"].value = "0"


def _engine(context: Any) -> Any:
    return context.find_device("iio-axi-tdd-0")


def _resting_levels(context: Any) -> tuple[int, int, int] | None:
    firmware = context.attrs.get("fw_version", "")
    known = (levels for name, levels in _RESTING_LEVELS.items() if re.fullmatch(name, firmware))
    return next(known, None)
