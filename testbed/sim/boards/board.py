"""What the emulated boards share: a place on the air, and faults on a timetable."""

import socket
import socketserver
import threading
import time
import zlib
from abc import ABC, abstractmethod
from contextlib import suppress
from io import BufferedReader

import numpy as np

from testbed.config.sim import BoardFault
from testbed.errors import RadioError
from testbed.radio.protocol import Block
from testbed.radio.settings import DEFAULT_RX_GAIN_DB, RadioSettings
from testbed.sim.air import Air, Port
from testbed.sim.world import Tuning

_STALL_S = 2.0
"""A real board streams on when its host stops reading. After this long, so does the air."""


class Unplugged(ConnectionError):
    """Ends a connection to a board whose cable has been pulled."""


class Board(ABC):
    """Serves each connection of a driver on a thread."""

    address: str
    """What the driver must be given to reach it."""

    def __init__(self, air: Air, name: str, stated: RadioSettings) -> None:
        self._air = air
        self._name = name
        self._config = air.scene.radios[name]
        self._stated_tx_db = stated.tx_gain_db or 0.0
        self._stated_rx_db = DEFAULT_RX_GAIN_DB if stated.rx_gain_db is None else stated.rx_gain_db
        self._quirks = np.random.default_rng(zlib.crc32(name.encode()))
        self._port: Port | None = None
        self._lock = threading.RLock()
        self._connections: set[socket.socket] = set()
        self._timetable: list[tuple[float, BoardFault]] = []
        self._unplugged_until_s = 0.0
        self._read_at = 0.0
        self._closed = False

    @property
    @abstractmethod
    def transmitter_on(self) -> bool:
        """Whether its TX synthesiser is powered, and so leaking."""

    def arm(self) -> None:
        """Count the times of the configured faults from now."""
        self._timetable = [(self._air.now_s + fault.at, fault) for fault in self._config.faults]

    def close(self) -> None:
        """Stop serving."""
        self._closed = True
        self._server.shutdown()
        self._hang_up()
        self._server.server_close()

    @abstractmethod
    def _converse(self, incoming: BufferedReader, connection: socket.socket) -> None:
        """Serve one connection until it ends."""

    @abstractmethod
    def _tuning(self) -> Tuning:
        """How the driver has set the board."""

    def _listen(
        self, kind: type[socketserver.TCPServer], address: object
    ) -> socketserver.TCPServer:
        board = self

        class Server(socketserver.ThreadingMixIn, kind):  # type: ignore[valid-type,misc]
            def finish_request(self, connection: socket.socket, _: object) -> None:
                board._connections.add(connection)
                with suppress(OSError, RadioError), connection.makefile("rb") as incoming:
                    board._check_cable()
                    board._converse(incoming, connection)
                board._connections.discard(connection)

            def service_actions(self) -> None:
                board._watch()

        self._server: socketserver.TCPServer = Server(address, None)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self._server

    def _watch(self) -> None:
        if self._port and self._lock.acquire(blocking=False):
            if time.monotonic() - self._read_at > _STALL_S:
                self._leave_air()
            self._lock.release()

    def _join_air(self, latency_s: float) -> Port:
        self._read_at = time.monotonic()
        self._port = self._air.attach(self._name, self._tuning(), latency_s)
        return self._port

    def _leave_air(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def _retune(self) -> None:
        if self._port:
            self._port.retune(self._tuning())

    def _listen_for(self, port: Port, count: int, timeout_s: float) -> Block:
        if duration_s := self._strikes("unplug"):
            self._unplugged_until_s = self._air.now_s + duration_s
            self._on_unplug()
            self._hang_up()
        self._check_cable()
        block = port.read(count, timeout_s)
        self._read_at = time.monotonic()
        return block

    def _strikes(self, kind: str) -> float:
        """The duration of a fault of that kind that has just come due, or 0."""
        for entry in self._timetable:
            if entry[1].kind == kind and entry[0] <= self._air.now_s:
                self._timetable.remove(entry)
                return entry[1].duration
        return 0.0

    def _is_unplugged(self) -> bool:
        return self._closed or self._air.now_s < self._unplugged_until_s

    def _check_cable(self) -> None:
        if self._is_unplugged():
            raise Unplugged

    @abstractmethod
    def _on_unplug(self) -> None:
        """Lose power."""

    def _hang_up(self) -> None:
        for connection in list(self._connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._leave_air()
