"""One node's life: meet the basestation, open the radio, respond, and report."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

import zmq
from pydantic import ValidationError

from nodes.answerer import Answerer
from nodes.credentials import Credentials
from nodes.rehearsal import response_time_s
from nodes.responder import Responder
from testbed.control import messages
from testbed.control.reasons import Reason
from testbed.errors import RadioError
from testbed.experiments.answer import Place
from testbed.link.coding import CODINGS
from testbed.plugins import identity
from testbed.radio import rights
from testbed.radio.headroom import Recent
from testbed.radio.opening import open_radio
from testbed.radio.protocol import Radio
from testbed.radio.turn import NoTurn
from testbed.runtime import process, wire
from testbed.runtime.files import node_folder
from testbed.sim.boards.virtual_pump import VirtualPump
from testbed.sim.remote import RemotePort
from testbed.version import __version__

_RETRY_S = 1.0
_QUIET_FAILURES = 1
"""So many failed openings go unreported, since any program's search for boards can cause one."""
_KEEP_UP_S = 0.1


class _SessionOver(Exception):
    """The basestation is gone, or has dismissed this node."""


class _Link:
    """One connection to the basestation. Each session has its own, so nothing stale arrives."""

    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self.socket = socket
        self._heard_at = time.monotonic()
        self._beat_at = 0.0

    def send(self, message: messages.FromAgent) -> None:
        with suppress(zmq.Again):
            self.socket.send(message.model_dump_json().encode(), zmq.NOBLOCK)

    def beat(self, status: Callable[[], messages.Status], at_once: bool = False) -> None:
        if at_once or time.monotonic() - self._beat_at >= messages.HEARTBEAT_S:
            self._beat_at = time.monotonic()
            self.send(status())

    def receive(self, wait_s: float = 0.0) -> Iterator[messages.ToAgent]:
        if wait_s:
            self.socket.poll(round(1000 * wait_s))
        while wire.has_message(self.socket):
            self._heard_at = time.monotonic()
            try:
                message = messages.TO_AGENT.validate_json(self.socket.recv())
            except ValidationError:
                raise _SessionOver("the basestation speaks another version") from None
            if isinstance(message, messages.Dismiss):
                raise _SessionOver(message.reason)
            yield message
        if time.monotonic() - self._heard_at > messages.SILENCE_S:
            raise _SessionOver("the basestation does not answer, or does not know this key")

    def asks(self) -> list[messages.Ask]:
        return [message for message in self.receive() if isinstance(message, messages.Ask)]

    @contextmanager
    def kept_up(self, status: messages.Status) -> Iterator[None]:
        """Have a thread send heartbeats and answer asks, while the caller leaves the link alone."""
        done = threading.Event()

        def keep_up() -> None:
            while not done.wait(_KEEP_UP_S):
                self.beat(lambda: status)
                for ask in self.asks():
                    self.send(
                        messages.Account(
                            nonce=ask.nonce, sequence=ask.sequence, action=Reason.NO_RADIO
                        )
                    )

        with ThreadPoolExecutor(1, "link") as pool:
            keeping = pool.submit(keep_up)
            try:
                yield
            finally:
                done.set()
                keeping.result()

    def close(self) -> None:
        self.send(messages.Goodbye())
        self.socket.close(linger=100)


class Agent:
    """Runs one node. Its radio is open only while the basestation is there."""

    def __init__(self, name: str, credentials: Credentials, stop: threading.Event) -> None:
        self._name = name
        self._credentials = credentials
        self._stop = stop
        self._inbox = credentials.inbox and node_folder(credentials.inbox, name)
        self._log = logging.getLogger(f"agent.{name}")
        self._last_said = ""
        self._cpu_totals = Recent(time.monotonic)
        self._computing = (False, 0.0)

    def run(self) -> None:
        """Serve until `stop` is set."""
        self._say("started")
        while not self._stop.is_set():
            try:
                with closing(_Link(self._connect(self._credentials.port))) as link:
                    self._serve(link, self._meet(link))
            except _SessionOver as reason:
                self._say(f"waiting for the basestation: {reason}")
                self._stop.wait(messages.HEARTBEAT_S)

    def _connect(self, port: int) -> "zmq.Socket[bytes]":
        own = self._credentials
        return wire.connect(own.host, port, own.basestation_key, own.nodes[self._name])

    def _meet(self, link: _Link) -> messages.Welcome:
        session = secrets.token_hex(8)
        code = identity.agent_code()
        link.send(messages.Hello(version=__version__, name=self._name, session=session, code=code))
        while not self._stop.is_set():
            for message in link.receive(0.1):
                if isinstance(message, messages.Welcome) and message.session == session:
                    return message
        raise _SessionOver("stopping")

    def _serve(self, link: _Link, welcome: messages.Welcome) -> None:
        # Warm up first: a board would not wait for slow first calls, or for garbage collection.
        if welcome.radio.is_real:
            for name in CODINGS:
                response_time_s(welcome.air.model_copy(update={"frame_code": name}), rounds=1)
            process.settle()
        with ExitStack() as stack:
            if radio := self._open(link, welcome, stack):
                self._say(f"online with {welcome.radio.describe()}")
                if (priority := radio.details().get("priority")) is not None:
                    self._say(rights.describe_priority(priority))
                real_time = welcome.radio.is_real and not welcome.timekeeper
                if real_time and welcome.air.turnaround < process.TIGHT_TURNAROUND_S:
                    stack.enter_context(process.hurrying_behind_streams())
                beat = partial(link.beat, partial(self._status, radio))
                answerer = Answerer(self._place(welcome), self._inbox, real_time, beat)
                stack.callback(answerer.close)
                responder = Responder(
                    radio, welcome.air, welcome.address, answerer, welcome.stabilities
                )
                beat(at_once=True)
                while not self._stop.is_set():
                    beat()
                    self._respond(link, responder, answerer, beat)

    def _place(self, welcome: messages.Welcome) -> Place:
        """Where the node stands in the lab. A deployed node's folder is the one with its inbox."""
        inbox = self._credentials.inbox
        folder = welcome.folder or (inbox.parent if inbox else Path.cwd())
        return Place(self._name, welcome.address - 1, welcome.nodes, folder)

    def _open(self, link: _Link, welcome: messages.Welcome, stack: ExitStack) -> Radio | None:
        """Try until the radio opens, or the agent is stopped. `stack` will close it."""
        status, failures = messages.Status(opening=True), 0
        patience_ends = time.monotonic() + messages.OPENING_S
        while not self._stop.is_set():
            try:
                with link.kept_up(status):
                    radio = open_radio(
                        welcome.radio,
                        welcome.air,
                        lambda: RemotePort(self._connect(welcome.air_port or 0), link.socket),
                        partial(VirtualPump, welcome.timekeeper) if welcome.timekeeper else None,
                    )
                    return stack.enter_context(closing(radio))
            except RadioError as error:
                self._say(f"cannot open the radio: {error}")
                failures += not isinstance(error, NoTurn)
                if failures > _QUIET_FAILURES or time.monotonic() > patience_ends:
                    status = messages.Status(error=str(error)[: messages.MAX_TEXT])
            with link.kept_up(status):
                self._stop.wait(_RETRY_S)
        return None

    def _status(self, radio: Radio) -> messages.Status:
        self._cpu_totals.add(time.process_time())
        details, error = radio.details(), radio.absence()
        _, core_share = self._cpu_totals.growth()
        is_computing, computed_s = self._computing
        return messages.Status(
            error=error and error[: messages.MAX_TEXT],
            headroom=details.get("headroom"),
            core_share=core_share,
            dead_flags=details.get("dead_flags", ()),
            priority=details.get("priority"),
            gain_ranges=details.get("gain_ranges"),
            is_computing=is_computing,
            computed_s=computed_s,
        )

    def _respond(
        self, link: _Link, responder: Responder, answerer: Answerer, beat: Callable[..., None]
    ) -> None:
        """Respond to one block of samples, and to what the basestation has said meanwhile."""
        for fault in responder.step():
            self._say(f"{fault.kind.value}: {fault.detail}")
        for message in link.receive():
            match message:
                case messages.Ask():
                    responder.ask(message.nonce, message.sequence)
                case messages.Begin():
                    answerer.begin(message)
                case messages.End():
                    answerer.close()
        # Send the status first, so that whoever has an account knows of any work that it began.
        if (computing := answerer.computing()) != self._computing:
            self._computing = computing
            beat(at_once=True)
        for account in responder.accounts():
            link.send(account)
        if ready := answerer.ready():
            link.send(ready)

    def _say(self, text: str) -> None:
        """Log it, unless it is the same as last time."""
        if text != self._last_said:
            self._log.info("%s", text)
        self._last_said = text
