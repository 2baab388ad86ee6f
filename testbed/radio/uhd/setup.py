"""Open a USRP and set it up. UHD coerces settings with only a warning, so each is read back."""

import time
from collections.abc import Callable
from typing import Any

from testbed.config.air import AirConfig
from testbed.config.radio import uhd_arguments
from testbed.config.radio.gains import GainRanges, Range, at_frequency
from testbed.config.radio.uhd import UhdSettings
from testbed.config.units import RATE
from testbed.errors import RadioError
from testbed.radio import rights
from testbed.radio.gain import gain_remedy
from testbed.radio.turn import take_turn
from testbed.radio.uhd import families, transport
from testbed.radio.uhd.mixer import BurstPhase, Tuned

_LOCK_S = 2.0
_CLOCK_TOLERANCE = 1e-6
_USUAL_TX_ANTENNA = "TX/RX"
_X410_ANTENNAS = {"tx/rx": "tx/rx0", "rx2": "rx1"}
"""An X410's names for the ports that other boards have (zbx_constants.hpp)."""
_OWN_REFERENCE = {"clock_source": "internal", "time_source": "internal"}
"""Unless told as it opens, an N3xx or X410 under UHD 4.1 keeps the last program's 10 MHz and PPS
inputs (n3xx.py and x4xx.py in MPM). With those unplugged it cannot lock to a new master clock."""
_USB_VENDORS = ("2500", "3923")
"""The USB vendor ids of Ettus and NI (b200_iface.hpp)."""
_FPGA_UNCONFIGURED = "fx3 is in state 5"
"""A B2xx's USB controller has passed on an FPGA image, which has not run (b200_iface.cpp)."""


def find(uhd: Any, settings: UhdSettings, air: AirConfig) -> Any:
    """The device that `args` names, on a master clock that suits the air if it has one.

    A search claims every free B2xx for a moment (b200_find), and hides them from other searches.
    """
    with take_turn():
        usrp = _open(uhd, settings, settings.stated_clock_hz)
        _check_channel(usrp, settings.channel)
        present_hz = usrp.get_master_clock_rate()
        wanted_hz = families.family_of(usrp.get_mboard_name()).clock_for(
            air.sample_rate, present_hz, _largest_divisor(usrp, settings.channel)
        )
        if settings.stated_clock_hz is not None or wanted_hz == present_hz:
            return usrp
        # An X310 or X410 takes its clock only as it opens, and only then says what it is.
        del usrp
        return _open(uhd, settings, wanted_hz)


def configure(
    uhd: Any, usrp: Any, settings: UhdSettings, air: AirConfig
) -> tuple[dict[str, Any], BurstPhase]:
    """Set everything but the TX gain. Returns what the board reports, and its bursts' phase."""
    model, channel = usrp.get_mboard_name(), settings.channel
    rx, tx = _Side(usrp, "rx", settings), _Side(usrp, "tx", settings)
    tx.call("set", "gain", tx.gain_range()[0])
    _set_reference(usrp, settings.reference)
    clock_hz = _set_clock(usrp, settings, air)
    rx.choose_antenna(settings.rx_antenna)
    tx.choose_antenna(settings.tx_antenna)
    details = {"model": model, "channel": channel, "master_clock_rate": clock_hz}
    tuned = []
    for side in (rx, tx):
        side.set_rate(air.sample_rate)
        tuned.append(side.tune(uhd, air))
        details |= side.details()
    offered = GainRanges(model=model, tx_db=tx.gain_range(), rx_db=rx.gain_range())
    ranges = at_frequency(offered, tuned[0].synthesiser_hz)
    rx_gain_db = settings.rx_db_within(ranges.rx_db)
    rx.call("set", "gain", rx_gain_db)
    remedy = gain_remedy("rx_gain_db", ranges.rx_db)
    details["rx_gain_db"] = _verified("rx_gain_db", rx_gain_db, rx.call("get", "gain"), 1, remedy)
    details["gain_ranges"] = ranges.model_dump()
    return details, BurstPhase(tuned[0], tuned[1], clock_hz)


def _open(uhd: Any, settings: UhdSettings, clock_hz: float | None) -> Any:
    stated = uhd_arguments.parse(settings.args)
    ours = {key: str(count) for key, count in transport.FRAMES.items() if key not in stated}
    if not stated.keys() & _OWN_REFERENCE.keys():
        ours |= _OWN_REFERENCE
    if clock_hz is not None:
        ours["master_clock_rate"] = repr(clock_hz)
    try:
        return uhd.usrp.MultiUSRP(uhd_arguments.with_pairs(settings.args, ours))
    except (RuntimeError, LookupError, ValueError) as error:
        cause = " ".join(str(error).split())
    if _FPGA_UNCONFIGURED in cause:
        raise RadioError(
            f"no USRP opened for '{settings.args}' ({cause}). Its FPGA did not start, most often "
            "because the image is for another board. A B210 clone needs its maker's image, not "
            "the one from `uhd_images_downloader`: add fpga=PATH to args, and replug the board."
        )
    on_usb = not stated.keys() & {*uhd_arguments.ADDRESS_KEYS, "resource"}
    # UHD passes over a board that it may not open, as if it were not there (b200_find).
    if on_usb and "No devices found" in cause and (barred := rights.barred_usb(_USB_VENDORS)):
        raise RadioError(
            f"no USRP opened for '{settings.args}', and there is no permission for the one at "
            f"{barred}. {rights.usb_remedy('uhd')}"
        )
    clock = "" if clock_hz is None else f" and that it takes a master_clock_rate of {clock_hz:.10g}"
    raise RadioError(
        f"no USRP opened for '{settings.args}' ({cause}). Check `uhd_find_devices`{clock}, run "
        "`uhd_images_downloader` once, and close any other program that holds the board."
    )


def _check_channel(usrp: Any, channel: int) -> None:
    channels = min(usrp.get_rx_num_channels(), usrp.get_tx_num_channels())
    if channel >= channels:
        model = usrp.get_mboard_name()
        remedy = f"Choose one below {channels}." if channels else "Fit a transceiver daughterboard."
        raise RadioError(f"the {model} has no channel {channel} that goes both ways. {remedy}")


def _largest_divisor(usrp: Any, channel: int) -> int:
    return round(float(usrp.get_master_clock_rate() / usrp.get_rx_rates(channel).start()))


def _set_reference(usrp: Any, source: str) -> None:
    usrp.set_clock_source(source)
    if source != "internal" and not _locks(lambda: usrp.get_mboard_sensor("ref_locked")):
        raise RadioError(
            f"the USRP does not lock to its {source} reference. Check the 10 MHz cable, or "
            "remove clock_source."
        )


def _set_clock(usrp: Any, settings: UhdSettings, air: AirConfig) -> float:
    family, wanted_hz = families.family_of(usrp.get_mboard_name()), settings.stated_clock_hz
    if wanted_hz is None and family is families.B2XX:
        # Left to itself, a B200 picks a new clock whenever a rate is set.
        wanted_hz = families.b200_clock_hz(air.sample_rate)
    if wanted_hz is None:
        return float(usrp.get_master_clock_rate())
    if not family.clock_choices_hz:
        usrp.set_master_clock_rate(wanted_hz)
    actual_hz = usrp.get_master_clock_rate()
    return _verified("master_clock_rate", wanted_hz, actual_hz, _CLOCK_TOLERANCE * wanted_hz)


class _Side:
    """One direction of the chosen channel. `side` is rx or tx."""

    def __init__(self, usrp: Any, side: str, settings: UhdSettings) -> None:
        self._usrp = usrp
        self._side = side
        self._settings = settings

    def call(self, verb: str, what: str, *arguments: Any) -> Any:
        method = getattr(self._usrp, f"{verb}_{self._side}_{what}")
        return method(*arguments, self._settings.channel)

    def details(self) -> dict[str, Any]:
        return {
            f"{self._side}_antenna": self.call("get", "antenna"),
            f"{self._side}_rate": self.call("get", "rate"),
            f"{self._side}_frequency": self.call("get", "freq"),
        }

    def gain_range(self) -> Range:
        offered = self.call("get", "gain_range")
        return offered.start(), offered.stop()

    def choose_antenna(self, stated: str | None) -> None:
        """With none stated, a board that lacks the usual port keeps its own choice."""
        ports = {name.casefold(): name for name in self.call("get", "antennas")}
        wanted = (stated or _USUAL_TX_ANTENNA).casefold()
        if port := ports.get(wanted) or ports.get(_X410_ANTENNAS.get(wanted, wanted)):
            self.call("set", "antenna", port)
        elif stated:
            raise RadioError(
                f"the USRP has no antenna '{stated}'. Set {self._side}_antenna to one of "
                f"{', '.join(ports.values())}."
            )

    def set_rate(self, rate_hz: float) -> None:
        self.call("set", "rate", rate_hz)
        made_hz = self.call("get", "rate")
        if abs(made_hz - rate_hz) > families.RATE_TOLERANCE_HZ:
            raise RadioError(
                f"the USRP made air.sample_rate {rate_hz:.10g} into {made_hz:.10g}. "
                + self._rate_remedy(rate_hz, made_hz)
            )

    def tune(self, uhd: Any, air: AirConfig) -> Tuned:
        request = uhd.types.TuneRequest(air.frequency, self._settings.lo_offset_hz(air))
        result = self.call("set", "freq", request)
        _verified("air.frequency", air.frequency, self.call("get", "freq"), 100)
        if "lo_locked" in self.call("get", "sensor_names") and not _locks(
            lambda: self.call("get", "sensor", "lo_locked")
        ):
            raise RadioError(
                f"the USRP's {self._side.upper()} synthesiser does not lock. Check air.frequency."
            )
        return Tuned(result.actual_rf_freq, result.actual_dsp_freq)

    def _rate_remedy(self, rate_hz: float, made_hz: float) -> str:
        model, clock_hz = self._usrp.get_mboard_name(), self._usrp.get_master_clock_rate()
        family = families.family_of(model)
        if made_hz == clock_hz > 2 * families.MAX_SAMPLE_RATE_HZ:
            return "Its FPGA image cannot divide the clock. Load one with a DDC and a DUC."
        is_pinned = self._settings.stated_clock_hz is not None
        if family is not families.OTHER:
            clocks_hz = (clock_hz,) if is_pinned else family.clocks_hz(clock_hz)
            largest_divisor = _largest_divisor(self._usrp, self._settings.channel)
            made_hz = family.nearest_rate_hz(rate_hz, clocks_hz, largest_divisor)
        otherwise = ", or remove master_clock_rate" if is_pinned else ""
        return f"Set it to {RATE.show(made_hz)}, the nearest that works on this {model}{otherwise}."


def _verified(
    setting: str,
    wanted: float,
    actual: float,
    tolerance: float,
    remedy: str = "Choose a value that it supports.",
) -> float:
    if abs(actual - wanted) > tolerance:
        raise RadioError(f"the USRP made {setting} {wanted:.10g} into {actual:.10g}. {remedy}")
    return actual


def _locks(sensor: Callable[[], Any]) -> bool:
    deadline = time.monotonic() + _LOCK_S
    while not sensor().to_bool():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True
