"""All of a lab's emulated boards."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack

from testbed.config.radio.common import RadioSettings
from testbed.errors import InputError
from testbed.radio.backends import driver_versions
from testbed.runtime import process
from testbed.sim.boards.board import Board
from testbed.sim.boards.shim import install_shim
from testbed.sim.boards.stamped_pluto import pluto_board
from testbed.sim.boards.usrp import UsrpBoard
from testbed.sim.medium import Medium
from testbed.sim.wall import WallAir
from testbed.sim.world import Scene

BOARDS: dict[str, Callable[[Medium | WallAir, str, RadioSettings], Board]] = {
    "pluto": pluto_board,
    "uhd": UsrpBoard,
}


def prepare_drivers(radios: Mapping[str, RadioSettings]) -> None:
    """Make sure that this process and its children can open an emulated board for each."""
    for driver in dict.fromkeys(radio.driver for radio in radios.values()):
        if driver not in BOARDS:
            raise InputError(f"no {driver} board is emulated. Use --simulate.")
        driver_versions(driver)
        if driver == "uhd":
            install_shim()


class Rack:
    """A board for each of those radios, on one air."""

    def __init__(self, air: Medium | WallAir, radios: Mapping[str, RadioSettings]) -> None:
        self.boards: dict[str, Board] = {}
        with ExitStack() as stack:
            for name, settings in radios.items():
                self.boards[name] = BOARDS[settings.driver](air, name, settings)
                stack.callback(self.boards[name].close)
            self._stack = stack.pop_all()

    def addresses(self) -> dict[str, str]:
        """What each driver must be given to reach its board."""
        return {name: board.address for name, board in self.boards.items()}

    def arm(self) -> None:
        """Count the times of the configured faults from now."""
        for board in self.boards.values():
            board.arm()

    def close(self) -> None:
        """Stop serving."""
        self._stack.close()


def wall_clock_rack(scene: Scene, seed: int, radios: Mapping[str, RadioSettings]) -> Rack:
    """Boards that wait for nobody. Give them a process, which no stall of their host can stop."""
    air = WallAir(scene, seed)
    process.hurry()  # A real board does not queue for its host's processor.
    return Rack(air, radios)
