"""Samples in, timed ACKs out. The same code runs on every radio."""

from collections import OrderedDict, deque
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from nodes.inbox import Inbox
from nodes.relay import handle_relay
from nodes.reply import Handler, Reply
from testbed import control
from testbed.config.air import AirConfig
from testbed.errors import InputError
from testbed.phy.ack import ack_burst
from testbed.phy.carrier import CarrierTracker
from testbed.phy.frame import Kind
from testbed.phy.receiver import FrameReceiver, Heard
from testbed.radio.protocol import BurstRefused, Fault, Radio, Trouble

_SETTLE_S = 0.002
"""How long after a burst the radio may still report that it was late."""
_MAX_WAIT_S = 2.5
_RECORDS_KEPT = 4096


@dataclass
class _Record:
    heard: Heard
    action: str
    relay: control.RelayReport | None = None
    span: tuple[int, int] | None = None
    """Where its ACK is queued, until that time has passed."""


class Responder:
    """Answers the frames that address it, and remembers what it did until it is asked."""

    def __init__(
        self, radio: Radio, air: AirConfig, address: int, inbox: Path | None = None
    ) -> None:
        self._radio = radio
        self._air = air
        self._address = address
        self._receiver = FrameReceiver(air.sample_rate, air.samples_per_symbol, air.frequency)
        self._carrier = CarrierTracker(air.sample_rate, air.frequency)
        self._handlers: dict[Kind, Handler] = {
            Kind.ROUND: lambda _: Reply(),
            Kind.FILE: Inbox(inbox).handle,
            Kind.RELAY: partial(handle_relay, address),
        }
        self._records: OrderedDict[tuple[int, int], _Record] = OrderedDict()
        self._asks: deque[tuple[int, int, int]] = deque()
        self._now = 0
        self._queued: list[_Record] = []
        self._faults: deque[Fault] = deque(maxlen=control.MAX_FAULTS)
        self.radio_error: str | None = None
        """Why the radio delivers no samples, while it is unplugged."""

    def step(self) -> list[Fault]:
        """Read one block and act on it. Returns the radio's new faults."""
        block = self._radio.read()
        faults = self._radio.faults()
        for fault in faults:
            self._note(fault)
        if len(block.samples):
            if block.start != self._now:
                self._carrier.reset()
            self._now, self.radio_error = block.stop, None
            for heard in self._receiver.feed(block.start, block.samples):
                if heard.frame.network_id == self._air.network_id:
                    self._respond(self._carrier.refine(heard) if heard.frame.coherent else heard)
            passed = block.stop - self._air.samples(_SETTLE_S)
            for record in self._queued:
                record.span = record.span if record.span and record.span[1] > passed else None
        self._queued = [record for record in self._queued if record.span]
        return faults

    def ask(self, nonce: int, sequence: int) -> None:
        """Note that the basestation wants to know what became of that frame."""
        self._asks.append((nonce, sequence, self._radio.earliest()))

    def accounts(self) -> list[control.Account]:
        """The answers that can be given now, in the order asked."""
        answers = []
        while self._asks:
            nonce, sequence, caught_up_at = self._asks[0]
            record = self._records.get((nonce, sequence))
            # A frame may still lie in samples that this host has not got to yet.
            lagging = self._now < caught_up_at and not self.radio_error
            if record.span if record else lagging:
                break
            self._asks.popleft()
            answers.append(self._account(nonce, sequence))
        return answers

    def _account(self, nonce: int, sequence: int) -> control.Account:
        record = self._records.pop((nonce, sequence), None)
        faults = [
            control.RadioFault(kind=fault.kind.value, detail=fault.detail[: control.MAX_TEXT])
            for fault in self._faults
        ]
        self._faults.clear()
        return control.Account(
            nonce=nonce,
            sequence=sequence,
            action=record.action if record else control.NOT_HEARD,
            snr_db=record.heard.snr_db if record else None,
            cfo_hz=record.heard.cfo_hz if record else None,
            relay=record.relay if record else None,
            faults=tuple(faults),
        )

    def _respond(self, heard: Heard) -> None:
        frame = heard.frame
        wait = round(frame.turnaround_symbols * heard.period_samples)
        if wait > self._air.samples(_MAX_WAIT_S):
            return
        if frame.kind == Kind.SLOT:
            length = round(frame.ack_symbols * heard.period_samples)
            self._radio.offer_slot(heard.end_index + wait, length)
            return
        addresses = [receiver.address for receiver in frame.receivers]
        if self._address not in addresses:
            return
        record = self._records[frame.nonce, frame.sequence] = _Record(heard, control.MUTED)
        if len(self._records) > _RECORDS_KEPT:
            self._records.popitem(last=False)
        identifier = addresses.index(self._address) + 1
        receiver = frame.receivers[identifier - 1]
        reply = self._handlers[frame.kind](frame)
        record.relay = reply.relay
        if receiver.mute or reply.withheld:
            record.action = reply.withheld or control.MUTED
            return
        try:
            start, burst = ack_burst(heard, identifier, self._air.sample_rate, reply.tail)
            self._radio.send(start, burst, receiver.level_db)
        except BurstRefused as refusal:
            record.action = refusal.kind.value
        except InputError:
            record.action = "bad_frame"
        else:
            record.action, record.span = control.REPLIED, (start, start + len(burst))
            self._queued.append(record)

    def _note(self, fault: Fault) -> None:
        self._faults.append(fault)
        if fault.kind == Trouble.UNPLUGGED:
            self.radio_error = fault.detail
        if fault.kind in (Trouble.GAP, Trouble.CLIPPING):
            return
        for record in self._queued:
            if record.span and fault.touches(*record.span):
                # A late burst is dropped whole. After a slip, there is no telling what went out.
                record.action = fault.kind.value if fault.kind == Trouble.LATE else control.UNKNOWN
                record.span = None
