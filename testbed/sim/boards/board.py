"""What the emulated boards share: a place on the air, a link, and faults on a timetable."""

import socket
import tempfile
import threading
import time
import zlib
from abc import ABC, abstractmethod
from contextlib import suppress
from io import BufferedReader
from pathlib import Path

import numpy as np

from testbed.config.radio.common import RadioSettings
from testbed.config.sim import BoardFault
from testbed.errors import RadioError
from testbed.radio.protocol import Block
from testbed.sim.boards.link import Link
from testbed.sim.boards.server import Server
from testbed.sim.boards.virtual_pump import ALL_PARTS
from testbed.sim.medium import Medium, Port
from testbed.sim.wall import WallAir, WallPort
from testbed.sim.world import Tuning

AnyPort = Port | WallPort

_STALL_S = 2.0
"""A real board streams on when its host stops reading. After this long, so does virtual time."""
_READ_TIMEOUT_S = 0.1
_ROOM_POLL_S = 1e-3


class Unplugged(ConnectionError):
    """Ends a connection to a board whose cable has been pulled."""


class Board(ABC):
    """One board for both kinds of time. Each connection of a driver is served on a thread.

    In virtual time its converter moves on when its host has to wait for it. On the wall clock it
    has moved on anyway, and the board catches up. `_rx_lock` guards the RX side, and is held
    while it waits. `_lock` guards all else, and is taken second.
    """

    address: str
    """What the driver must be given to reach it."""

    def __init__(self, air: Medium | WallAir, name: str, stated: RadioSettings) -> None:
        self._air = air
        self._name = name
        self._config = config = air.scene.radios[name]
        self._stated_tx_db = stated.stated_tx_db
        self._stated_rx_db = stated.stated_rx_db
        self._quirks = np.random.default_rng(zlib.crc32(name.encode()))
        self._port: AnyPort | None = None
        self._lock, self._rx_lock = threading.RLock(), threading.RLock()
        self._timetable: list[tuple[float, BoardFault]] = []
        self._unplugged_until_s = 0.0
        self._read_at = 0.0
        self._closed = False
        self._folder = tempfile.TemporaryDirectory(prefix="testbed-")
        self._servers: list[Server] = []
        self._waits = isinstance(air, Medium)
        self.link = (
            Link() if self._waits else Link(config.call_time, config.link_rate, config.open_time)
        )
        self.timekeeper = str(Path(self._folder.name, "time")) if self._waits else None
        """Where a VirtualPump asks the time."""
        if self.timekeeper:
            self._servers.append(Server(self._keep_time, path=self.timekeeper))

    def arm(self) -> None:
        """Count the times of the configured faults from now."""
        self._timetable = [(self._air.now_s + fault.at, fault) for fault in self._config.faults]

    def close(self) -> None:
        """Stop serving."""
        self._closed = True
        self._leave_air()
        for server in self._servers:
            server.close()
        self._leave_air()
        self._folder.cleanup()

    @abstractmethod
    def _converse(self, incoming: BufferedReader, connection: socket.socket) -> None:
        """Serve one connection until it ends."""

    @abstractmethod
    def _tuning(self) -> Tuning:
        """How the driver has set the board."""

    @abstractmethod
    def _sample(self) -> None:
        """Take the next block into the receive buffers, or lose it if they are full."""

    @abstractmethod
    def _catch_up(self) -> None:
        """Take every block whose time has passed. In virtual time there is none."""

    @abstractmethod
    def _on_unplug(self) -> None:
        """Lose power."""

    def _listen(self, path: str | None = None) -> Server:
        def converse(incoming: BufferedReader, connection: socket.socket) -> None:
            self._check_cable()
            self._converse(incoming, connection)

        self._server = Server(converse, self._watch, path)
        self._servers.append(self._server)
        return self._server

    def _watch(self) -> None:
        if self._port and self._rx_lock.acquire(blocking=False):
            try:
                if self._waits and time.monotonic() - self._read_at > _STALL_S:
                    self._leave_air()
                with suppress(OSError, RadioError):
                    self._catch_up()
            finally:
                self._rx_lock.release()

    def _keep_time(self, incoming: BufferedReader, connection: socket.socket) -> None:
        for request in incoming:
            if request == b"pass\n":
                with self._rx_lock:
                    self._sample()
            port = self._port
            now_s = port.time_s if isinstance(port, Port) else self._air.now_s
            stalled = [
                part
                for at_s, fault in self._timetable
                if fault.kind == "stall" and at_s <= now_s < at_s + fault.duration
                for part in (ALL_PARTS if fault.part == "all" else [fault.part])
            ]
            connection.sendall(" ".join([str(float(now_s)), *set(stalled)]).encode())

    def _join_air(self, latency_s: float) -> AnyPort:
        self._read_at = time.monotonic()
        self._port = port = self._air.attach(self._name, self._tuning(), latency_s)
        return port

    def _leave_air(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def _retune(self) -> None:
        if port := self._port:
            port.retune(self._tuning())

    def _listen_for(self, port: AnyPort, count: int, patient: bool = True) -> Block:
        """Wait for that many samples. Unless `patient`, give up if time is being held up."""
        if duration_s := self._strikes("unplug"):
            self._unplugged_until_s = self._air.now_s + duration_s
            with self._lock:
                self._on_unplug()
                self._server.hang_up()
                self._leave_air()
        while True:
            self._check_cable()
            block = port.read(count, _READ_TIMEOUT_S)
            self._read_at = time.monotonic()
            if len(block.samples) or not patient:
                return block

    def _await_room(self) -> None:
        """Let a moment pass for a write that has found the transmit buffers full."""
        if self._waits:
            with self._rx_lock:
                self._sample()
        else:
            time.sleep(_ROOM_POLL_S)
            self._check_cable()

    def _strikes(self, kind: str) -> float:
        """The duration of a fault of that kind that has just come due, or 0."""
        for entry in self._timetable:
            if entry[1].kind == kind and entry[0] <= self._air.now_s:
                self._timetable = [other for other in self._timetable if other is not entry]
                return entry[1].duration
        return 0.0

    def _is_unplugged(self) -> bool:
        return self._closed or self._air.now_s < self._unplugged_until_s

    def _check_cable(self) -> None:
        if self._is_unplugged():
            raise Unplugged
