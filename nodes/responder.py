"""Samples in, timed ACKs out. The same code runs on every radio."""

import threading
from collections import OrderedDict, deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from nodes.answerer import Answerer
from testbed.codes import code_names
from testbed.config.air import AirConfig
from testbed.control import messages
from testbed.control.reasons import Reason, why_silent
from testbed.errors import InputError, UserCodeError
from testbed.experiments.answer import Answer
from testbed.experiments.payload import pause_symbols
from testbed.link.ack import ack_symbols, nodes_codebook, reply_burst
from testbed.link.carrier import CarrierTracker, Stabilities
from testbed.link.finder import FrameFinder, Heard
from testbed.link.frame import Kind, Receiver
from testbed.link.memory import Memory
from testbed.radio.full_scale import TOO_STRONG, fits_full_scale
from testbed.radio.protocol import Block, BurstRefused, Incident, Radio, Trouble

_MAX_WAIT_S = 2.5
_RECORDS_KEPT = 4096
_ONE_AT_A_TIME = threading.Lock()
"""A large simulated lab has a hundred responders in a process. Left to run at once, they would
hand Python's own lock round at every NumPy call."""


@dataclass
class _Record:
    heard: Heard
    answer: Answer
    action: messages.Action
    span: tuple[int, int] | None = None
    """Where its ACK is queued, until the radio is sure that it went out on time."""
    work_s: float | None = None
    spare_s: float | None = None
    checksum: int | None = None
    allowed_s: float | None = None
    phase_holds_s: float | None = None


class Responder:
    """Answers the frames that address it, and remembers what it did until it is asked."""

    def __init__(
        self,
        radio: Radio,
        air: AirConfig,
        address: int,
        answerer: Answerer,
        stabilities: Stabilities = (None, None),
    ) -> None:
        self._radio = radio
        self._air = air
        self._address = address
        self._finder = FrameFinder(air.sample_rate, air.samples_per_symbol, air.frequency)
        self._carrier = CarrierTracker(air.sample_rate, air.frequency, stabilities)
        self._answerer = answerer
        self._memory = Memory(address)
        self._is_simulated = radio.details().get("model") == "simulated"
        self._is_never_behind = bool(radio.details().get("in_lock_step"))
        self._records: OrderedDict[tuple[int, int], _Record] = OrderedDict()
        self._asks: deque[tuple[int, int, int]] = deque()
        self._now = 0
        self._queued: list[_Record] = []
        self._faults: deque[Incident] = deque(maxlen=messages.MAX_FAULTS)

    def step(self) -> list[Incident]:
        """Read one block and act on it. Returns the radio's new faults."""
        block = self._radio.read()
        # Taken together: a send below may lose the radio, and that fault comes only next time.
        faults, settled = self._radio.faults(), self._radio.settled()
        for fault in faults:
            self._note(fault)
        if len(block.samples) or block.skipped:
            self._hear(block)
        for record in self._queued:
            record.span = record.span if record.span and record.span[1] > settled else None
        self._queued = [record for record in self._queued if record.span]
        return faults

    def ask(self, nonce: int, sequence: int) -> None:
        """Note that the basestation wants to know what became of that frame."""
        self._asks.append((nonce, sequence, self._radio.earliest()))

    def accounts(self) -> list[messages.Account]:
        """The answers that can be given now, in the order asked."""
        answers = []
        while self._asks:
            nonce, sequence, caught_up_at = self._asks[0]
            record = self._records.get((nonce, sequence))
            # A frame may still lie in samples that this host has not got to yet.
            is_lagging = self._now < caught_up_at and not self._radio.absence()
            may_yet_be_heard = not record and is_lagging and not self._is_never_behind
            is_still_queued = record and record.span
            if may_yet_be_heard or is_still_queued:
                break
            self._asks.popleft()
            answers.append(self._account(nonce, sequence))
        return answers

    def _hear(self, block: Block) -> None:
        if block.start - block.skipped != self._now:
            self._carrier.reset()
            if self._is_simulated:  # Its count jumps as each trial begins.
                self._memory.forget()
        self._now, began = block.stop, self._radio.earliest()
        with _ONE_AT_A_TIME:
            frames = self._finder.frames(block.start, block.samples)
        records = []
        while True:
            with _ONE_AT_A_TIME:
                if not (heard := next(frames, None)):
                    break
            if heard.frame.network_id == self._air.network_id:
                # Symbols outlast an ACK, and so need the finer frequency too.
                is_fine = heard.frame.coherent or heard.frame.kind == Kind.EXPERIMENT
                records.append(self._respond(self._carrier.refine(heard) if is_fine else heard))
        busy_s = max(self._radio.earliest() - began, 0) / self._air.sample_rate
        for record in filter(None, records):
            record.work_s = busy_s / len(records)

    def _account(self, nonce: int, sequence: int) -> messages.Account:
        record = self._records.pop((nonce, sequence), None)
        faults = [
            messages.RadioFault(kind=fault.kind.value, detail=fault.detail[: messages.MAX_TEXT])
            for fault in self._faults
        ]
        self._faults.clear()
        if not record:
            return messages.Account(
                nonce=nonce, sequence=sequence, action=Reason.NOT_HEARD, faults=tuple(faults)
            )
        return messages.Account(
            nonce=nonce,
            sequence=sequence,
            action=record.action,
            snr_db=record.heard.snr_db,
            level_db=record.heard.level_db,
            cfo_hz=record.heard.cfo_hz,
            work_s=record.work_s,
            spare_s=record.spare_s,
            checksum=record.checksum,
            report=record.answer.report if record.action in messages.WITH_A_REPORT else None,
            error=record.answer.error,
            answer_s=record.answer.took_s,
            allowed_s=record.allowed_s,
            phase_holds_s=record.phase_holds_s,
            faults=tuple(faults),
        )

    def _respond(self, heard: Heard) -> _Record | None:
        frame = heard.frame
        wait = round(frame.turnaround_symbols * heard.period_samples)
        if wait > self._air.samples(_MAX_WAIT_S):
            return None
        if frame.kind == Kind.SLOT:
            length = round(frame.ack_symbols * heard.period_samples)
            self._radio.offer_slot(heard.end_index + wait, length)
            return None
        told, identifier = self._memory.take(frame), frame.identifiers.get(self._address, 0)
        is_to_everyone = not frame.receivers and self._answerer.takes_part(frame.nonce)
        if not (identifier or is_to_everyone):
            return None
        left_s = (heard.end_index + wait - self._radio.earliest()) / self._air.sample_rate
        held_symbols = partial(self._carrier.held_symbols, self._air.symbol_rate)
        answer = self._answerer.answer(heard, identifier, left_s, held_symbols)
        record = _Record(heard, answer, answer.silence or why_silent(told), allowed_s=left_s)
        if frame.kind == Kind.EXPERIMENT and answer.symbols is not None and answer.needs_phase:
            record.phase_holds_s = self._carrier.holds_less_than(
                len(answer.symbols) / self._air.symbol_rate
            )
        self._records[frame.nonce, frame.sequence] = record
        if len(self._records) > _RECORDS_KEPT:
            self._records.popitem(last=False)
        if answer.silence == Reason.TOO_SLOW:
            record.spare_s = 0.0
        elif told and not (answer.silence or told.mute):
            with _ONE_AT_A_TIME:
                self._reply(record, identifier, told)
        return record

    def _reply(self, record: _Record, identifier: int, told: Receiver) -> None:
        frame, answer, rate_hz = record.heard.frame, record.answer, self._air.sample_rate
        level_db, tail = told.level_db, answer.symbols
        if tail is not None and identifier:
            tail = np.concatenate([np.zeros(pause_symbols(frame.kind), np.complex64), tail])
        try:
            parts = [] if tail is None else [tail]
            if identifier:
                book = nodes_codebook(frame.code, len(frame.receivers), frame.ack_symbols)
                record.checksum = book.checksum
                parts.insert(0, ack_symbols(frame, identifier) * answer.ack)
            start, burst = reply_burst(record.heard, told, np.concatenate(parts), rate_hz)
            if tail is not None and not fits_full_scale(
                burst, tail, level_db, self._air.samples_per_symbol
            ):
                record.answer = Answer.failure(Reason.ANSWER_FAILED, TOO_STRONG)
                record.action = Reason.ANSWER_FAILED
                return
            record.spare_s = (start - self._radio.earliest()) / rate_hz
            self._radio.send(start, burst, level_db)
        except BurstRefused as refusal:
            record.action = Reason(refusal.kind)
        except (InputError, UserCodeError):
            record.action = Reason.BAD_FRAME if frame.code in code_names() else Reason.UNKNOWN_CODE
        else:
            record.action = messages.REPLIED if answer.ack else Reason.SYMBOLS_ONLY
            record.span = (start, start + len(burst))
            self._queued.append(record)

    def _note(self, fault: Incident) -> None:
        self._faults.append(fault)
        if fault.kind in (Trouble.GAP, Trouble.CLIPPING):
            return
        for record in self._queued:
            if record.span and fault.touches(*record.span):
                # A late burst is dropped whole. After a slip, there is no telling what went out.
                record.action = Reason.LATE if fault.kind == Trouble.LATE else Reason.UNKNOWN
                record.span = None
