"""What a lab can do, which follows from its radios and from what stands behind them."""

from dataclasses import dataclass
from typing import Literal

from testbed.config.lab import LabConfig, Mode

Radios = Literal["simulated", "emulated", "real"]


@dataclass(frozen=True)
class Abilities:
    """A lab with no boards is wholly simulated: any impairment can be set, and a seed repeats it.

    `has_boards` means that real drivers run, and `emulates` that the boards behind them are ours.
    In `real_time` the radios follow the wall clock, so that a slow host loses samples.
    """

    has_boards: bool
    emulates: bool
    real_time: bool

    @staticmethod
    def of(config: LabConfig, mode: Mode) -> "Abilities":
        """Those of that lab."""
        boards = mode != Mode.SIMULATE and any(s.radio.is_real for _, s in config.stations())
        return Abilities(
            has_boards=boards,
            emulates=boards and mode != Mode.AS_WRITTEN,
            real_time=boards and mode != Mode.EMULATE,
        )

    @property
    def is_physical(self) -> bool:
        """Whether anything really goes on the air."""
        return self.has_boards and not self.emulates

    @property
    def label(self) -> Radios:
        """What results say that they were measured on."""
        return "real" if self.is_physical else "emulated" if self.emulates else "simulated"
