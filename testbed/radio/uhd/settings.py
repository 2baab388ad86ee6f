"""The `radio` section of a USRP."""

from typing import Annotated, ClassVar, Literal, Self

from testbed.config.air import AirConfig
from testbed.config.units import HERTZ, SECONDS, AnyCase, quantity
from testbed.radio.protocol import Radio
from testbed.radio.settings import RadioSettings


class UhdSettings(RadioSettings):
    """`lo_offset` defaults to the sample rate. `latency` is how early a burst is handed over."""

    turnaround_s: ClassVar[float] = 0.02
    ppm_range: ClassVar[float] = 2.0
    requirements: ClassVar[tuple[str, ...]] = ("numpy<2; python_version < '3.13'",)

    driver: str = "uhd"
    args: str = ""
    clock_source: Annotated[Literal["internal", "external", "gpsdo"], AnyCase] = "internal"
    master_clock_rate: Annotated[float, quantity(HERTZ, 1e6, 500e6)] | None = None
    lo_offset: Annotated[float, quantity(HERTZ, -100e6, 100e6)] | None = None
    rx_antenna: str = "RX2"
    latency: Annotated[float, quantity(SECONDS, 1e-3, 0.5)] = 5e-3

    def lo_offset_hz(self, air: AirConfig) -> float:
        """How far from the carrier the synthesisers are set."""
        return air.sample_rate if self.lo_offset is None else self.lo_offset

    def describe(self) -> str:
        return f"uhd {self.args}".strip()

    def check(self, air: AirConfig) -> None:
        super().check(air)
        self._check_gains(tx_range_db=(0, 90), rx_range_db=(0, 95))

    def loses_phase(self, air: AirConfig) -> str | None:
        if self.lo_offset_hz(air) % air.sample_rate:
            return (
                "its mixer restarts with each burst. Make lo_offset a multiple of the sample rate."
            )
        return None

    def open(self, air: AirConfig) -> Radio:
        from testbed.radio.uhd.radio import UhdRadio

        return UhdRadio(self, air)

    def versions(self) -> dict[str, str]:
        from testbed.radio.uhd.binding import driver_versions

        return driver_versions()

    def aimed_at(self, address: str) -> Self:
        return self.model_copy(update={"args": address})
