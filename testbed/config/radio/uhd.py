"""The `radio` section of a USRP."""

import math
import re
from typing import Annotated, ClassVar, Literal

from pydantic import field_validator
from typing_extensions import Self

from testbed.config.address import plain_host
from testbed.config.air import AirConfig
from testbed.config.radio import uhd_arguments
from testbed.config.radio.budget import Budget
from testbed.config.radio.common import SETUP_SCRIPT, RadioSettings
from testbed.config.radio.gains import GainRanges, at_frequency
from testbed.config.radio.usrps import model_in, usrp_named
from testbed.config.units import HERTZ, SECONDS, AnyCase, quantity, whole

USB_PACKET_SAMPLES = 2040
_SMALL_PACKET_SAMPLES = 360
"""Fits an Ethernet frame, and so every model."""
_LONGEST_PACKET_S = 5e-3
WIRE_BYTES = 4
SOCKET_BUFFER_BYTES = 2_500_000
"""The least that UHD asks for over Ethernet: 20 ms of a gigabit link (x300_eth_mgr.cpp)."""
_REHEARSED_KEYS = (
    "master_clock_rate",
    "clock_source",
    "num_recv_frames",
    "num_send_frames",
    "recv_buff_size",
)
"""The arguments that an emulated board acts on."""


def packet_samples(air: AirConfig) -> int:
    """Samples wait on the board until their packet is full: 20 ms of them at 100 kS/s."""
    too_long = air.samples(_LONGEST_PACKET_S) < USB_PACKET_SAMPLES
    return _SMALL_PACKET_SAMPLES if too_long else USB_PACKET_SAMPLES


class UhdSettings(RadioSettings):
    """The `radio` section of a USRP."""

    turnaround_s: ClassVar[float] = 0.15
    coherent_turnaround_s: ClassVar[float] = 0.04
    ppm_range: ClassVar[float] = 2.0
    requirements: ClassVar[tuple[str, ...]] = ("numpy<2; python_version < '3.13'",)

    driver: str = "uhd"
    args: str = ""
    """UHD's device arguments, such as `serial=31E9F3A`, with no quotes inside. Serials are compared
    as hexadecimal numbers."""
    clock_source: Annotated[Literal["internal", "external", "gpsdo"], AnyCase] = "internal"
    """An outer one must lock. It may be in `args` instead."""
    master_clock_rate: Annotated[float, quantity(HERTZ, 1e6, 500e6)] | None = None
    """By default, one that divides to the sample rate. This one wins over one in `args`."""
    lo_offset: Annotated[float, quantity(HERTZ, -100e6, 100e6)] | None = None
    """How far from the carrier the synthesisers are set. By default, the sample rate."""
    channel: Annotated[int, whole(0, 7)] = 0
    """UHD's number, for both directions. On an X310, 1 is the second daughterboard."""
    rx_antenna: str = "RX2"
    """Any port that UHD lists. On an X410, `RX2` stands for `RX1`."""
    tx_antenna: str | None = None
    """By default `TX/RX`, which on an X410 stands for `TX/RX0`."""
    latency: Annotated[float, quantity(SECONDS, 1e-3, 0.5)] = 5e-3
    """The least time in which a burst gets to the board. Nearer than half of it, a burst is
    late."""

    def lo_offset_hz(self, air: AirConfig) -> float:
        """How far from the carrier the synthesisers are set."""
        return air.sample_rate if self.lo_offset is None else self.lo_offset

    @property
    def stated_rx_db(self) -> float:
        return self.rx_db_within((0, usrp_named(model_in(self.args)).most_rx_db))

    def expected_ranges(self, air: AirConfig) -> GainRanges:
        model = model_in(self.args)
        return at_frequency(usrp_named(model).ranges(model), air.frequency + self.lo_offset_hz(air))

    @property
    def budget(self) -> Budget:
        return self.budget_of(model_in(self.args))

    def budget_of(self, model: str) -> Budget:
        return usrp_named(model).budget

    @property
    def stated_clock_hz(self) -> float | None:
        """The master clock, from its own key or else from `args`."""
        return self.master_clock_rate or uhd_arguments.number(self.args, "master_clock_rate")

    @property
    def reference(self) -> str:
        """The clock source, from its own key or else from `args`."""
        in_args = uhd_arguments.parse(self.args).get("clock_source", "internal").casefold()
        return in_args if self.clock_source == "internal" else self.clock_source

    @property
    def addresses(self) -> set[str]:
        """A board on Ethernet has up to three ports, and is found at any of them."""
        pairs = uhd_arguments.parse(self.args)
        if ports := pairs.keys() & uhd_arguments.ADDRESS_KEYS:
            return {f"uhd at {plain_host(pairs[key])}" for key in ports}
        key = next((key for key in ("serial", "name", "resource") if key in pairs), None)
        chosen_by = [key] if key else sorted(pairs.keys() & {"type", "product"})
        return {f"uhd {[(key, pairs[key].casefold()) for key in chosen_by]}"}

    @property
    def serial_number(self) -> str | None:
        """UHD compares serials as hexadecimal numbers (serial_number.cpp)."""
        serial = uhd_arguments.parse(self.args).get("serial", "")
        number = re.match(r"(0x)?[0-9a-f]+\b", serial, re.IGNORECASE)
        return f"{int(number[0], 16):X}" if number else serial or None

    def describe(self) -> str:
        return f"uhd {self.args}".strip()

    def check(self, air: AirConfig) -> None:
        super().check(air)
        self._check_gains(tx_range_db=(0, 90), rx_range_db=(0, 95))

    def deeper_queue(self, air: AirConfig, queue_s: float) -> str:
        frames = math.ceil(air.samples(queue_s) / packet_samples(air))
        buffer_bytes = max(WIRE_BYTES * air.samples(queue_s), SOCKET_BUFFER_BYTES)
        return (
            f"put num_recv_frames={frames} in args. Over Ethernet, put recv_buff_size="
            f"{buffer_bytes} there, and run `{SETUP_SCRIPT} uhd` to raise net.core.rmem_max."
        )

    def aimed_at(self, address: str) -> Self:
        pairs = uhd_arguments.parse(self.args)
        kept = {key: pairs[key] for key in _REHEARSED_KEYS if key in pairs}
        return self.model_copy(update={"args": uhd_arguments.with_pairs(address, kept)})

    @field_validator("args")
    @classmethod
    def _are_pairs(cls, args: str) -> str:
        clock = uhd_arguments.parse(args).get("master_clock_rate")
        # An X440 takes one for each daughterboard, with a semicolon between.
        if clock and ";" not in clock and not uhd_arguments.number(args, "master_clock_rate"):
            raise ValueError(f"UHD cannot read the clock '{clock}'. Write it in Hz, like 200e6.")
        return args
