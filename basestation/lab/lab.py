"""A lab that is up: the basestation's radio, the control plane, local agents and the air."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from typing_extensions import Self

from basestation.lab.addresses import LOOPBACK, control_address, deployed_nodes
from basestation.lab.agents import LocalAgents
from basestation.lab.bench import Bench
from basestation.lab.crew import Agents
from basestation.lab.hub import DISCONNECTED, LEFT, SILENT, Hub
from basestation.lab.kernels import load_kernels
from basestation.lab.keys import Keys
from basestation.lab.transceiver import Transceiver
from basestation.models import Node
from nodes.credentials import Credentials
from testbed.config.address import is_loopback
from testbed.config.lab import BASESTATION, LabConfig, Mode
from testbed.control import messages
from testbed.errors import TestbedError
from testbed.plugins import identity
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.rounds.scheduler import Scheduler
from testbed.runtime import process
from testbed.runtime.host import refuse_windows
from testbed.runtime.wire import Listener
from testbed.sim import remote

_FEW_NODES, _MAX_PROCESSES = 4, 16
"""A simulated lab with more nodes shares one process a core among them, and so its caches."""
_START_S = 120.0
REMOTE_WAIT_S = 10.0
"""Deployed agents find a new basestation well within this time."""


def unseen_nodes(config: LabConfig) -> list[Node]:
    """The nodes' status before any has connected."""
    return [Node(name=n, radio=c.radio.describe(), host=c.host) for n, c in config.nodes.items()]


class Lab:
    """A context manager. With `--simulate` or `--emulate`, every node runs on this host.

    `data` holds the keys of deployed nodes. Local nodes write received files under `inbox`.
    With `share_processes`, all their agents run in one process. If `patient`, it comes up even
    without the basestation's board.
    """

    def __init__(
        self,
        config: LabConfig,
        mode: Mode = Mode.AS_WRITTEN,
        data: Path | None = None,
        seed: int = 0,
        inbox: Path | None = None,
        share_processes: bool = False,
        patient: bool = False,
    ) -> None:
        refuse_windows("a whole lab", "Or use a service's, with --url.")
        self.config = config
        self.bench = Bench(config, mode, seed)
        self.abilities = self.bench.abilities
        self.air = self.bench.air
        self.settings = self.bench.settings
        self.addresses = {name: address for address, name in enumerate(config.nodes, 1)}
        self.deployed = deployed_nodes(config, mode)
        self._data = data
        self._patient = patient and self.abilities.is_physical
        self._share_processes = share_processes
        self._inbox = inbox and inbox.absolute()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._start(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def idle(self) -> None:
        """Pass a moment between trials. Simulated time stands still, and boards keep streaming."""
        if self.abilities.has_boards:
            self.radio.read()
            self.radio.faults()  # They matter to nobody now.
        else:
            time.sleep(0.02)

    def is_waiting_for_a_board(self) -> bool:
        """Whether the basestation's radio has gone away."""
        return self.radio.absence() is not None

    def transceiver(
        self, _plan: Plan, scheduler: Scheduler, check: Callable[[], None]
    ) -> Transceiver:
        """For one trial."""
        return Transceiver(self.radio, self.bench, scheduler, check)

    def crew(
        self,
        plan: Plan,
        transceiver: object,
        hand_on: Callable[[LiveRound], None],
        pass_time: Callable[[], None],
    ) -> Agents:
        """For the same trial."""
        assert isinstance(transceiver, Transceiver)
        return Agents(self.hub, self.bench, plan, transceiver, hand_on, pass_time, self.idle)

    def wait_for(self, names: list[str], timeout_s: float = REMOTE_WAIT_S) -> list[Node]:
        """Wait until those nodes are online, or have said why not. Returns the ones that aren't.

        An agent has `timeout_s` to turn up. One that has, gets the time to open its radio.
        """
        deadline, deaths = time.monotonic() + timeout_s, self.agents.deaths
        opening_deadline = max(deadline, time.monotonic()) + messages.OPENING_S
        while True:
            opening = self.hub.opening().intersection(names)
            missing = [node for node in self.hub.nodes() if node.name in names and not node.online]
            if self.agents.deaths - deaths >= 3 * len(self.config.nodes):
                raise TestbedError("the local agents keep failing. See their errors above.")
            may_turn_up = time.monotonic() <= deadline and not all(node.error for node in missing)
            may_open = time.monotonic() <= opening_deadline and bool(opening)
            if not (missing and (may_turn_up or may_open)):
                return missing
            self.idle()

    def revive_agents(self) -> None:
        """Replace the local agents that hang, and wait for them and for others that are away."""
        gone = {
            node.name: node.error
            for node in self.hub.nodes()
            if node.name not in self.deployed
            and not node.online
            and node.error in (None, SILENT, DISCONNECTED, LEFT)
        }
        for name, error in gone.items():
            if error == SILENT:
                self.agents.restart(name)
            self.hub.observe(name, error=None)
        self.wait_for(list(gone))

    def _start(self, stack: ExitStack) -> None:
        config = self.config
        identity.whole_code()  # Now, so that a later edit is not taken for the code that runs.
        load_kernels()
        keys = Keys(self._data, self.deployed)
        bind, port = control_address(config) if self.deployed else (LOOPBACK, 0)
        if not is_loopback(bind):
            bind = "::" if ":" in bind else "0.0.0.0"
        bind = LOOPBACK if bind.lower() == "localhost" else bind

        def listen(port: int, max_bytes: int) -> Listener:
            return Listener(bind, port, keys.basestation, keys.name_of, max_bytes)

        self._air_port = server = None
        if self.air:
            server = remote.AirServer(self.air, listen(0, remote.MAX_MESSAGE_BYTES))
            self._air_port = stack.enter_context(closing(server)).port
        # The basestation is on the air before any node, or their time would run on without it.
        self.radio = stack.enter_context(self.bench).open(BASESTATION, self._patient)
        stack.callback(self.radio.close)
        listener = listen(port, messages.MAX_MESSAGE_BYTES)

        def is_busy(name: str) -> bool:
            return server is not None and server.is_keeping_up(name, messages.SILENCE_S)

        nodes, carrier_hz = unseen_nodes(config), config.air.frequency
        self.hub = Hub(nodes, listener, self._welcome, carrier_hz, is_busy)
        stack.callback(self.hub.close)
        local = [name for name in config.nodes if name not in self.deployed]
        credentials = Credentials(
            host=bind if is_loopback(bind) else LOOPBACK,
            port=self.hub.port,
            basestation_key=keys.basestation.public,
            nodes={name: keys.local(name) for name in local},
            inbox=self._inbox,
        )
        processes, cores = len(local), process.usable_cores()
        if self._share_processes or (not self.abilities.has_boards and processes > _FEW_NODES):
            processes = 1 if self._share_processes else min(cores, _MAX_PROCESSES)
        self.agents = LocalAgents(credentials, processes)
        stack.callback(self.agents.close)
        if self.abilities.real_time:
            process.settle()
        self.wait_for(local, _START_S)

    def _welcome(self, name: str, session: str) -> messages.Welcome:
        return messages.Welcome(
            session=session,
            address=self.addresses[name],
            air=self.config.air,
            radio=self.settings[name],
            air_port=self._air_port,
            timekeeper=self.bench.timekeeper(name),
            nodes=len(self.addresses),
            folder=None if name in self.deployed else self.config.folder,
            stabilities=(
                self.config.impairments(BASESTATION).stated_stability,
                self.config.impairments(name).stated_stability,
            ),
        )
