"""The air, for radios in other processes: a server, and the port that talks to it."""

import logging
import struct
import threading
import time
from contextlib import suppress

import numpy as np
import zmq

from testbed.dsp import Samples
from testbed.errors import RadioError
from testbed.radio.protocol import Block, BurstRefused
from testbed.sim.air import Air, Port
from testbed.sim.frontend import FULL_SCALE, quantise
from testbed.wire import Envelope, Listener

log = logging.getLogger(__name__)

MAX_MESSAGE_BYTES = 16 << 20
STALL_S = 10.0
"""A connected radio that holds the others up for this long is left behind."""
_PROBE_S = 0.1
_READ, _SEND, _LEAVE, _BLOCK, _PROBE = (bytes([letter]) for letter in b"RSLBP")
_READ_HEAD = struct.Struct("<cI")
_SEND_HEAD = struct.Struct("<cQQd")
_BLOCK_HEAD = struct.Struct("<cQQI?")
"""Indices outgrow 64 bits after many restarts, so they travel as two halves."""


def _halves(index: int) -> tuple[int, int]:
    return divmod(index, 1 << 64)


def _pack(samples: Samples) -> bytes:
    """Samples that already lie on the converter's 12-bit steps."""
    return (samples.view(np.float32) * FULL_SCALE).astype("<i2").tobytes()


def _unpack(data: bytes, offset: int) -> Samples:
    rails = np.frombuffer(data, "<i2", offset=offset) * np.float32(1 / FULL_SCALE)
    return np.asarray(rails.view(np.complex64))


class AirServer:
    """Serves `air` on a thread of its own. A radio joins with its first read."""

    def __init__(self, air: Air, listener: Listener, stall_s: float = STALL_S) -> None:
        self._air = air
        self._listener = listener
        self._stall_s = stall_s
        self._clients: dict[str, tuple[bytes, Port]] = {}
        self._waiting: set[str] = set()
        self._held_since: dict[str, float] = {}
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, name="air", daemon=True)
        air.on_advance = self._wake
        self._thread.start()

    @property
    def port(self) -> int:
        """The TCP port that it listens on."""
        return self._listener.port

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
            for name in list(self._waiting):
                self._deliver(name)

    def _handle(self, envelope: Envelope) -> None:
        name, message = envelope.name, envelope.message
        self._held_since.pop(name, None)
        peer, port = self._clients.get(name, (None, None))
        if message[:1] == _READ:
            count = _READ_HEAD.unpack(message)[1]
            if count > MAX_MESSAGE_BYTES // 4:
                raise ValueError(f"a read of {count} samples")
            if port is None or peer != envelope.peer:
                port = self._air.attach(name)
                self._clients[name] = (envelope.peer, port)
                self._send_block(name, Block.empty(port.position))
            port.request(count)
            self._waiting.add(name)
        elif port is not None and peer == envelope.peer and message[:1] == _SEND:
            _, high, low, boost_db = _SEND_HEAD.unpack_from(message)
            start, samples = high << 64 | low, _unpack(message, _SEND_HEAD.size)
            if not len(samples) or start > port.earliest + 10 * port.tuning.sample_rate_hz:
                raise ValueError("a burst that is empty, or over 10 s ahead")
            if not 0 <= boost_db <= 200:
                raise ValueError(f"a boost of {boost_db} dB")
            with suppress(BurstRefused):  # Only a burst from before a restart can be late here.
                port.transmit(start, samples, boost_db)
        elif peer == envelope.peer and message[:1] == _LEAVE:
            self._drop(name)

    def _deliver(self, name: str) -> None:
        if block := self._clients[name][1].take():
            self._waiting.discard(name)
            self._send_block(name, block)

    def _send_block(self, name: str, block: Block) -> None:
        peer, port = self._clients[name]
        head = _BLOCK_HEAD.pack(_BLOCK, *_halves(block.start), port.lead, port.restarted)
        self._listener.send(peer, head + _pack(block.samples))

    def _drop_the_dead(self) -> None:
        now = time.monotonic()
        holding = [name for name in self._air.holding_up() if name in self._clients]
        self._held_since = {name: self._held_since.get(name, now) for name in holding}
        for name, since in list(self._held_since.items()):
            stalled = now - since > self._stall_s
            if stalled or (since < now and not self._listener.send(self._clients[name][0], _PROBE)):
                log.info("%s left the simulated air without a word", name)
                self._drop(name)

    def _drop(self, name: str) -> None:
        self._clients.pop(name)[1].close()
        self._waiting.discard(name)


class RemotePort:
    """An air port over a DEALER socket. Creating it waits until the radio is on the air."""

    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self._socket = socket
        self._position = self._wanted = self.lead = 0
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
        return self._position + self._wanted + self.lead

    def read(self, count: int, timeout_s: float) -> Block:
        if not self._wanted:
            self._socket.send(_READ_HEAD.pack(_READ, count))
            self._wanted = count
        self._socket.set(zmq.RCVTIMEO, round(1000 * timeout_s))
        return self._receive()

    def _receive(self) -> Block:
        try:
            message = self._socket.recv()
        except zmq.Again:
            message = _PROBE
        if message[:1] != _BLOCK:
            return Block.empty(self._position)
        _, high, low, self.lead, self.restarted = _BLOCK_HEAD.unpack_from(message)
        block = Block(high << 64 | low, _unpack(message, _BLOCK_HEAD.size))
        self._position = block.stop
        self._wanted -= len(block.samples)
        return block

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
