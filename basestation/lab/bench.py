"""The radios of a lab, before anything runs on them: real, simulated, or emulated boards."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from basestation.lab.scene import build_scene
from basestation.models import Radios
from testbed.config.lab import LabConfig, Mode
from testbed.errors import InputError
from testbed.radio.opening import open_radio
from testbed.radio.protocol import Radio
from testbed.radio.settings import RadioSettings
from testbed.radio.sim import SimSettings
from testbed.sim.air import Air, Port
from testbed.sim.boards.board import Board
from testbed.sim.boards.pluto import PlutoBoard
from testbed.sim.boards.usrp import UsrpBoard

BOARDS: dict[str, Callable[[Air, str, RadioSettings], Board]] = {
    "pluto": PlutoBoard,
    "uhd": UsrpBoard,
}


def radios_of(config: LabConfig, mode: Mode) -> Radios:
    """What a result from this lab was measured on."""
    if mode == Mode.SIMULATE or not any(s.radio.is_real for _, s in config.stations()):
        return "simulated"
    return "emulated" if mode == Mode.EMULATE else "real"


class Bench:
    """A context manager. Inside it, `settings` says how to open each radio."""

    def __init__(self, config: LabConfig, mode: Mode, seed: int = 0) -> None:
        self._air_config = config.air
        self._stack = ExitStack()
        self.radios = radios_of(config, mode)
        self.air = None if self.radios == "real" else Air(build_scene(config), seed)
        self.boards: dict[str, Board] = {}
        self.settings: dict[str, RadioSettings] = {
            name: SimSettings(max_tx_gain_db=max(0.0, station.radio.headroom_db))
            if mode == Mode.SIMULATE
            else station.radio
            for name, station in config.stations()
        }

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.air and self.radios == "emulated":
                stack.enter_context(self.air.paced())
            for name, settings in self.settings.items():
                if self.air and settings.is_real:
                    if settings.driver not in BOARDS:
                        raise InputError(f"no {settings.driver} board is emulated. Use --simulate.")
                    settings.versions()
                    board = self.boards[name] = BOARDS[settings.driver](self.air, name, settings)
                    stack.callback(board.close)
                    self.settings[name] = settings.aimed_at(board.address)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def open(self, name: str) -> Radio:
        """Open that radio in this process."""

        def join_air() -> Port:
            assert self.air
            return self.air.attach(name)

        return open_radio(self.settings[name], self._air_config, join_air)

    def begin(self, seed: int) -> None:
        """A simulated lab starts again from the seed. Emulated boards start their faults' clock."""
        if self.air and self.radios == "simulated":
            self.air.restart(seed)
        for board in self.boards.values():
            board.arm()
