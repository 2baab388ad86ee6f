"""The air, for radios in other processes: a server, and the port that talks to it."""

import logging
import struct
import threading
import time
from collections import deque
from contextlib import suppress

import numpy as np
import zmq

from testbed.dsp.kernels import Samples
from testbed.errors import RadioError
from testbed.radio.protocol import Block, BurstRefused
from testbed.runtime.wire import Envelope, Listener
from testbed.sim.medium import MAX_QUIET_READS, Medium, Port
from testbed.sim.steps import FULL_SCALE, quantise

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 16 << 20
STALL_S = 10.0
"""A radio that holds the others up, while none moves for this long, is left behind."""
_PROBE_S = 0.1
_SAMPLE_BYTES = 4
_READ, _SEND, _LEAVE, _BLOCK, _PROBE = (bytes([letter]) for letter in b"RSLBP")
_READ_HEAD = struct.Struct("<cI")
_SEND_HEAD = struct.Struct("<cQQd")
_ANSWER_HEAD = struct.Struct("<cQQI?")
"""Indices outgrow 64 bits after many restarts, so they travel as two halves."""
_BLOCK_HEAD = struct.Struct("<III")
"""How far before the answer's position a block starts, how much was skipped, and its length."""


def _halves(index: int) -> tuple[int, int]:
    return divmod(index, 1 << 64)


def _pack(samples: Samples) -> bytes:
    """Samples that already lie on the converter's 12-bit steps."""
    return (samples.view(np.float32) * FULL_SCALE).astype("<i2").tobytes()


def _unpack(data: bytes | memoryview) -> Samples:
    rails = np.frombuffer(data, "<i2") * np.float32(1 / FULL_SCALE)
    return np.asarray(rails.view(np.complex64))


class AirServer:
    """Serves `air` on a thread of its own. A radio joins with its first read."""

    def __init__(self, air: Medium, listener: Listener, stall_s: float = STALL_S) -> None:
        self._air = air
        self._listener = listener
        self._stall_s = stall_s
        self._clients: dict[str, tuple[bytes, Port]] = {}
        self._waiting: set[str] = set()
        self._held_since: dict[str, float] = {}
        self._served_at: tuple[object, float] | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, name="air", daemon=True)
        air.on_advance = self._wake
        self._thread.start()

    @property
    def port(self) -> int:
        """The TCP port that it listens on."""
        return self._listener.port

    def is_keeping_up(self, name: str, within_s: float) -> bool:
        """Whether that radio is on the air, and virtual time has moved so recently."""
        return name in self._clients and time.monotonic() - self._air.moved_at_s < within_s

    def close(self) -> None:
        """Stop serving."""
        self._stopping = True
        self._listener.wake()
        self._thread.join()
        self._listener.close()

    def _wake(self) -> None:
        if threading.current_thread() is not self._thread:
            self._listener.wake()

    def _serve(self) -> None:
        while not self._stopping:
            envelopes = self._listener.receive(_PROBE_S)
            for envelope in envelopes:
                try:
                    self._handle(envelope)
                except (struct.error, ValueError, OverflowError) as error:
                    log.warning("dropped a bad message from %s: %s", envelope.name, error)
            if not envelopes:
                self._drop_the_dead()
            self._deliver_all({envelope.name for envelope in envelopes})

    def _deliver_all(self, newly_waiting: set[str]) -> None:
        """Those who waited before can be ready only if time has moved. Serving them may move it."""
        for name in newly_waiting & self._waiting:
            self._deliver(name)
        while (moment := (self._air.world, self._air.horizon())) != self._served_at:
            self._served_at = moment
            for name in list(self._waiting):
                self._deliver(name)

    def _handle(self, envelope: Envelope) -> None:
        name, message = envelope.name, envelope.message
        self._held_since.pop(name, None)
        peer, port = self._clients.get(name, (None, None))
        if message[:1] == _READ:
            count = _READ_HEAD.unpack(message)[1]
            if count > MAX_MESSAGE_BYTES // _SAMPLE_BYTES:
                raise ValueError(f"a read of {count} samples")
            if port is None or peer != envelope.peer:
                port = self._air.attach(name)
                self._clients[name] = (envelope.peer, port)
                self._answer(name, [])
            port.request(count)
            self._waiting.add(name)
        elif port is not None and peer == envelope.peer and message[:1] == _SEND:
            _, high, low, boost_db = _SEND_HEAD.unpack_from(message)
            start, samples = high << 64 | low, _unpack(message[_SEND_HEAD.size :])
            if not len(samples) or start > port.earliest + 10 * port.tuning.sample_rate_hz:
                raise ValueError("a burst that is empty, or over 10 s ahead")
            if not 0 <= boost_db <= 200:
                raise ValueError(f"a boost of {boost_db} dB")
            with suppress(BurstRefused):  # Only a burst from before a restart can be late here.
                port.transmit(start, samples, boost_db)
        elif peer == envelope.peer and message[:1] == _LEAVE:
            self._drop(name)

    def _deliver(self, name: str) -> None:
        if blocks := self._clients[name][1].take_broadcasts():
            self._waiting.discard(name)
            self._answer(name, blocks)

    def _answer(self, name: str, blocks: list[Block]) -> None:
        peer, port = self._clients[name]
        position = port.reached
        parts = [_ANSWER_HEAD.pack(_BLOCK, *_halves(position), port.lead, port.restarted)]
        for block in blocks:
            head = _BLOCK_HEAD.pack(position - block.start, block.skipped, len(block.samples))
            parts += [head, _pack(block.samples)]
        self._listener.send(peer, b"".join(parts))

    def _drop_the_dead(self) -> None:
        now = time.monotonic()
        holding = [name for name in self._air.holding_up() if name in self._clients]
        self._held_since = {name: self._held_since.get(name, now) for name in holding}
        for name, since in list(self._held_since.items()):
            stalled = now - max(since, self._air.moved_at_s) > self._stall_s
            if stalled or (since < now and not self._listener.send(self._clients[name][0], _PROBE)):
                log.info("%s left the simulated air without a word", name)
                self._drop(name)

    def _drop(self, name: str) -> None:
        self._clients.pop(name)[1].close()
        self._waiting.discard(name)


class RemotePort:
    """A node's air port, over a DEALER socket. Creating it waits until the radio is on the air.

    It hears what `Port.take_broadcasts` gives. A read ends early if `others` have a message, so
    that its thread can attend to them while virtual time stands still.
    """

    def __init__(self, socket: "zmq.Socket[bytes]", *others: "zmq.Socket[bytes]") -> None:
        self._socket = socket
        self._watched = [(each, zmq.POLLIN) for each in (socket, *others)]
        self._position = self._wanted = self.lead = 0
        self._blocks: deque[Block] = deque()
        self.restarted = False
        socket.send(_READ_HEAD.pack(_READ, 0))
        if not socket.poll(round(1000 * STALL_S)):
            self.close()
            raise RadioError(
                "the basestation's simulated air does not answer. "
                "Let this host through the basestation's firewall."
            )
        self._receive()

    @property
    def earliest(self) -> int:
        may_run_on = MAX_QUIET_READS * self._wanted
        return self._position + may_run_on + self.lead

    def read(self, count: int, timeout_s: float) -> Block:
        if not self._blocks:
            if not self._wanted:
                self._socket.send(_READ_HEAD.pack(_READ, count))
                self._wanted = count
            if self._socket in dict(zmq.zmq_poll(self._watched, round(1000 * timeout_s))):
                self._receive()
        return self._blocks.popleft() if self._blocks else Block.empty(self._position)

    def _receive(self) -> None:
        message = self._socket.recv()
        if message[:1] != _BLOCK:
            return
        _, high, low, self.lead, self.restarted = _ANSWER_HEAD.unpack_from(message)
        self._position, rest = high << 64 | low, memoryview(message)[_ANSWER_HEAD.size :]
        while rest:
            before, skipped, length = _BLOCK_HEAD.unpack_from(rest)
            stop = _BLOCK_HEAD.size + _SAMPLE_BYTES * length
            samples, rest = _unpack(rest[_BLOCK_HEAD.size : stop]), rest[stop:]
            self._blocks.append(Block(self._position - before, samples, skipped))
            self._wanted = 0

    def transmit(self, start: int, samples: Samples, boost_db: float) -> None:
        self._socket.send(
            _SEND_HEAD.pack(_SEND, *_halves(start), boost_db)
            + _pack(quantise(samples.astype(np.complex64)))
        )

    def close(self) -> None:
        if not self._socket.closed:
            with suppress(zmq.Again):
                self._socket.send(_LEAVE, zmq.NOBLOCK)
            self._socket.close(linger=100)
