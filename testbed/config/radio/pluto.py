"""The `radio` section of a Pluto."""

import math
import re
from typing import Annotated, ClassVar, Literal

from pydantic import field_validator
from typing_extensions import Self

from testbed.config.address import check_board_address, plain_host
from testbed.config.air import MAX_TURNAROUND_S, MIN_SAMPLE_RATE_HZ, AirConfig
from testbed.config.radio.common import RadioSettings
from testbed.config.section import KeyProblem
from testbed.config.units import RATE, AnyCase, whole

_BLOCK_S = 8.192e-3
"""The unit of `queued_blocks`, and the shortest transfer."""
_QUEUE_SHARE = 0.4
"""Transfers take another quarter of the turnaround. What is left is the node's, for its work."""
_QUEUE_RANGE_BLOCKS = (3, 24)
_MIN_BOARD_RATE_HZ = 521e3
_LINK_BYTES_PER_S = 20e6
"""For both directions together. Receiving alone, Analog Devices measures 20.4 MiB/s over `ip:`
and 26.1 over `usb:` (its page ADALM-PLUTO Performance Metrics)."""
_DUPLEX_SAMPLE_BYTES = 8
_CALL_S = 0.5e-3
"""A round trip on that link. An assumption."""
_MOST_LINK_SHARE = 0.8
"""The rest is for catching up after a stall."""
_AMPLE_BOARD_RATE_HZ = 1e6
_MIN_SYMBOL_RATE = 50e3
_IIOD_PORT = 30431
_STAMPED_BLOCK_RANGE_S = (4e-3, 16e-3)
"""A shorter block would spend most of its own length on round trips."""
_SHORT_QUEUE_SHARE, SHORT_QUEUE_S = 0.6, 0.024
"""Two bursts seldom share one of the shortest blocks, so those may go to the board sooner."""
_UNHURRIED_TURNAROUND_S = 0.16
"""The shortest at which the blocks both ways are at their longest."""


class PlutoSettings(RadioSettings):
    """`serial` is checked against the board, since USB addresses change and IP addresses repeat."""

    turnaround_s: ClassVar[float] = 0.18
    coherent_turnaround_s: ClassVar[float] = 0.1
    sample_rate_hz: ClassVar[float] = 500e3
    ppm_range: ClassVar[float] = 25.0
    requirements: ClassVar[tuple[str, ...]] = ("pyadi-iio>=0.0.21", "pylibiio<1")
    slot_s: ClassVar[float] = 0.022

    driver: str = "pluto"
    uri: str | None = None
    """Such as `usb:1.4.5` or `ip:192.168.2.1`. It must be stated."""
    serial: str | None = None
    """The board's serial number, or its end. A replugged board is found again by it, on USB
    only."""
    timing: Annotated[Literal["marker", "timestamps"], AnyCase] = "marker"
    """`marker` works on any firmware, and `timestamps` on firmware that has them."""
    oversample: Annotated[int, whole(1, 8)] | None = None
    """Board samples to one of the air's, by default 2. With 1, USB carries half as much and the
    signal lies on DC."""
    queued_blocks: Annotated[int, whole(*_QUEUE_RANGE_BLOCKS)] | None = None
    """With markers, how many blocks of 8.2 ms stay queued for TX. More ride out a longer stall, and
    need a longer turnaround."""
    separate_los: bool = False
    """Tune the TX and RX synthesisers apart, against spurs. That rules out `--coherent`."""

    def queue_s(self, air: AirConfig) -> float:
        """How much is kept queued for the transmitter. By default, a share of the turnaround."""
        fewest, most = _QUEUE_RANGE_BLOCKS
        blocks = self.queued_blocks or min(
            max(_QUEUE_SHARE * air.turnaround / _BLOCK_S, fewest), most
        )
        return blocks * _BLOCK_S

    def transfer_s(self, air: AirConfig) -> float:
        """How much goes over the link at a time. Longer transfers spare the host many calls."""
        return min(max(self.queue_s(air) / 4, _BLOCK_S), 2 * _BLOCK_S)

    def tx_block_s(self, air: AirConfig) -> float:
        """A sent block."""
        return self.transfer_s(air)

    def oversampling(self, air: AirConfig) -> int:
        """Board samples to one of the air's. From 2 up, the signal is moved away from DC."""
        return self.oversample or max(2, math.ceil(_MIN_BOARD_RATE_HZ / air.sample_rate))

    @property
    def spur_remedy(self) -> str | None:
        if self.separate_los:
            return None
        return "Equal RX and TX synthesisers can cause that: try separate_los: true."

    @property
    def address(self) -> str:
        scheme, _, place = (self.uri or "").partition(":")
        if scheme == "usb":  # The third number is an interface of the same device.
            return f"usb:{[int(number) for number in place.split('.')[:2]]}"
        return f"ip:{plain_host(place.removesuffix(f':{_IIOD_PORT}'))}"

    @property
    def serial_number(self) -> str | None:
        return self.serial

    def describe(self) -> str:
        return f"pluto {self.uri or ''}".strip()

    def check(self, air: AirConfig) -> None:
        super().check(air)
        if self.uri is None:
            message = "is missing. `iio_info -s` lists your boards, as in usb:1.4.5."
            raise KeyProblem(message, "uri")
        self._check_gains(tx_range_db=(-89.75, 0), rx_range_db=(-10, 73))
        if air.frequency < 70e6:
            raise KeyProblem("a Pluto cannot tune below 70 MHz. Raise air.frequency.")
        if not _MIN_BOARD_RATE_HZ <= air.sample_rate * self.oversampling(air) <= 5e6:
            message = (
                "times air.sample_rate must be from 521 kS/s to 5 MS/s, and about 1 MS/s suits "
                "USB 2. Change either."
            )
            raise KeyProblem(message, "oversample")
        if self.timing == "marker" and air.symbol_rate < _MIN_SYMBOL_RATE:
            raise KeyProblem(
                "a Pluto's marker needs 50,000 symbols a second. Raise air.sample_rate."
            )
        if self.separate_los and self.oversampling(air) == 1:
            raise KeyProblem("needs an oversample of 2 or more. Remove either.", "separate_los")

    def lowest_rate_hz(self, air: AirConfig) -> float:
        """The chip has a least rate, and the marker needs enough symbols."""
        for_chip_hz = _MIN_BOARD_RATE_HZ / (self.oversample or 2)
        for_marker_hz = _MIN_SYMBOL_RATE * air.samples_per_symbol
        return max(for_chip_hz, for_marker_hz if self.timing == "marker" else MIN_SAMPLE_RATE_HZ)

    def link_warning(self, air: AirConfig) -> str | None:
        factor = self.oversampling(air)
        calls_per_s = 1 / self.transfer_s(air) + 2 / self.tx_block_s(air)
        usable_bytes_per_s = (_MOST_LINK_SHARE - calls_per_s * _CALL_S) * _LINK_BYTES_PER_S
        most_hz = usable_bytes_per_s / (_DUPLEX_SAMPLE_BYTES * factor)
        if air.sample_rate <= most_hz:
            return None
        rate_hz = max(_AMPLE_BOARD_RATE_HZ // factor, self.lowest_rate_hz(air))
        remedy = f"Set air.sample_rate to {RATE.show(math.ceil(rate_hz / 1e3) * 1e3)}."
        if rate_hz > most_hz:
            remedy = "Lower oversample or air.samples_per_symbol, and then air.sample_rate."
        return (
            f"its two streams take {air.sample_rate * factor * _DUPLEX_SAMPLE_BYTES / 1e6:.1f} "
            f"MB/s, and a Pluto's USB link can be relied on for {usable_bytes_per_s / 1e6:.1f} "
            f"MB/s at this turnaround. {remedy}"
        )

    def deeper_queue(self, air: AirConfig, queue_s: float) -> str:
        blocks = min(math.ceil(queue_s / _BLOCK_S), _QUEUE_RANGE_BLOCKS[1])
        turnaround_ms = 10 * math.ceil(100 * max(blocks * _BLOCK_S / _QUEUE_SHARE, air.turnaround))
        stated = f", and queued_blocks to {blocks}" if self.queued_blocks else ""
        return f"set air.turnaround to {turnaround_ms} ms{stated}."

    def loses_phase(self, air: AirConfig) -> str | None:  # noqa: ARG002
        if self.separate_los:
            return "its two synthesisers round differently. Remove separate_los."
        return None

    def aimed_at(self, address: str) -> Self:
        return self.model_copy(update={"uri": address, "serial": None})

    @field_validator("uri")
    @classmethod
    def _names_one_board(cls, uri: str) -> str:
        """libiio would take an empty address as leave to search the network."""
        scheme, _, place = (part.strip() for part in uri.partition(":"))
        scheme, place = scheme.lower(), place.removeprefix("//")
        if scheme == "ip" and place:
            check_board_address(place)
        elif scheme != "usb" or not re.fullmatch(r"\d{1,3}(\.\d{1,3}){1,2}", place):
            meant = "usb:1.4.5 or ip:192.168.2.1"
            if re.fullmatch(r"\d+(\.\d+){2}", uri):
                meant = f"usb:{uri}"
            elif re.fullmatch(r"[\w-]+(\.[\w-]+)+", uri):
                meant = f"ip:{uri}"
            raise ValueError(f"'{uri}' does not name one board. Write it like {meant}.")
        return f"{scheme}:{place}"


class StampedPlutoSettings(PlutoSettings):
    """What `timing: timestamps` makes of that section. Its blocks grow with the turnaround."""

    turnaround_s: ClassVar[float] = 0.04
    coherent_turnaround_s: ClassVar[float] = 0.04
    slot_s: ClassVar[float] = 0.0

    def queue_s(self, air: AirConfig) -> float:
        """How early a block goes to the board, if another burst might yet fall into it."""
        short_s = min(_SHORT_QUEUE_SHARE * air.turnaround, SHORT_QUEUE_S)
        return max(_QUEUE_SHARE * air.turnaround, short_s)

    def transfer_s(self, air: AirConfig) -> float:
        """A received block. A frame's end may wait this long on the board."""
        return _stamped_block_s(air.turnaround / 5)

    def tx_block_s(self, air: AirConfig) -> float:
        """A sent block. No burst can be added to one that is on the board, so it is shorter."""
        return _stamped_block_s(air.turnaround / 10)

    def check(self, air: AirConfig) -> None:
        super().check(air)
        if self.queued_blocks is not None:
            raise KeyProblem("goes only with 'timing: marker'. Remove it.", "queued_blocks")

    def basestation_air(self, air: AirConfig) -> AirConfig:
        return air.model_copy(update={"turnaround": max(air.turnaround, _UNHURRIED_TURNAROUND_S)})

    def deeper_queue(self, air: AirConfig, queue_s: float) -> str:
        turnaround_s = min(air.turnaround + queue_s / _QUEUE_SHARE, MAX_TURNAROUND_S)
        return f"set air.turnaround to {10 * math.ceil(100 * turnaround_s)} ms."


def _stamped_block_s(wanted_s: float) -> float:
    shortest_s, longest_s = _STAMPED_BLOCK_RANGE_S
    return min(max(wanted_s, shortest_s), longest_s)
