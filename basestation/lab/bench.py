"""The radios of a lab, before anything runs on them: real, simulated, or emulated boards."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

from typing_extensions import Self

from testbed.config.abilities import Abilities
from testbed.config.air import AirConfig
from testbed.config.lab import BASESTATION, LabConfig, Mode
from testbed.config.radio.common import RadioSettings
from testbed.config.radio.sim import simulated
from testbed.config.stations import MAX_WHOLE_NODES
from testbed.errors import InputError
from testbed.radio.opening import open_radio
from testbed.radio.protocol import Radio
from testbed.runtime.child import Child
from testbed.scene import build_scene
from testbed.sim.boards.board import Board
from testbed.sim.boards.rack import Rack, prepare_drivers, wall_clock_rack
from testbed.sim.boards.virtual_pump import VirtualPump
from testbed.sim.medium import Medium, Port


def require_runnable(config: LabConfig, is_physical: bool, for_the_fast_lab: str) -> None:
    """Raise InputError for what only the fast lab has. The remedy begins with those words."""

    def refusal(cause: str, or_else: str) -> InputError:
        return InputError(
            f"{cause}, which only the fast lab has. {for_the_fast_lab}, or {or_else}."
        )

    if not config.fits_a_whole_lab:
        raise refusal(f"this is a lab of {len(config.nodes)} nodes", f"use up to {MAX_WHOLE_NODES}")
    if (antennas := config.impairments(BASESTATION).antennas) > 1:
        raise refusal(f"this is a basestation with {antennas} antennas", "leave out `antennas`")
    for name in () if is_physical else config.nodes:
        if config.impairments(name).environment == "rayleigh":
            raise refusal(f"{name}'s environment is rayleigh", "use indoor with doppler")


class Bench:
    """A context manager. Inside it, `settings` says how to open each radio.

    `air` and `boards` are those of virtual time. In real time there are none in this process.
    """

    def __init__(self, config: LabConfig, mode: Mode, seed: int = 0) -> None:
        self.config = config
        self._seed = seed
        self._stack = ExitStack()
        self._arm: Callable[[], None] = lambda: None
        self.abilities = Abilities.of(config, mode)
        require_runnable(config, self.abilities.is_physical, "Add --fast to `testbed run`")
        self.air = None if self.abilities.real_time else Medium(build_scene(config), seed)
        self.boards: dict[str, Board] = {}
        self.settings: dict[str, RadioSettings] = {
            name: simulated(station.radio) if mode == Mode.SIMULATE else station.radio
            for name, station in config.stations()
        }

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.abilities.emulates:
                for name, address in self._emulate(stack).items():
                    self.settings[name] = self.settings[name].aimed_at(address)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def timekeeper(self, name: str) -> str | None:
        """Where that radio's host asks the time, if its board is emulated in virtual time."""
        return self.boards[name].timekeeper if name in self.boards else None

    def buffered_for(self, name: str) -> AirConfig:
        """The air by which that radio sizes its blocks and queues."""
        air = self.config.air
        return self.settings[name].basestation_air(air) if name == BASESTATION else air

    def open(self, name: str, patient: bool = False) -> Radio:
        """Open that radio for this process."""

        def join_air() -> Port:
            assert self.air
            return self.air.attach(name)

        virtual_pump = partial(VirtualPump, path) if (path := self.timekeeper(name)) else None
        air, max_block_s = self.buffered_for(name), self.config.impairments(name).max_block
        return open_radio(self.settings[name], air, join_air, virtual_pump, patient, max_block_s)

    def begin(self, seed: int) -> None:
        """A simulated lab starts again from the seed. Emulated boards start their faults' clock."""
        if self.air and not self.abilities.has_boards:
            self.air.restart(seed)
        self._arm()

    def _emulate(self, stack: ExitStack) -> dict[str, str]:
        """Start the boards, and return their addresses."""
        radios = {name: radio for name, radio in self.settings.items() if radio.is_real}
        prepare_drivers(radios)
        if self.air is None:
            scene = build_scene(self.config)
            child = Child("boards", wall_clock_rack, scene, self._seed, radios)
            self._arm = partial(stack.enter_context(closing(child)).call, "arm")
            return dict(child.call("addresses"))
        stack.enter_context(self.air.paced())
        rack = stack.enter_context(closing(Rack(self.air, radios)))
        self.boards, self._arm = rack.boards, rack.arm
        return rack.addresses()
