"""Keep every receiver's timing, level and phase right.

That takes frames which a trial does not count: slots, soundings, alignment and briefings.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from testbed import defaults
from testbed.config.lab import BASESTATION
from testbed.decoders.verdict import Verdict
from testbed.errors import InputError
from testbed.experiments import payload
from testbed.experiments.interface import Call, Request
from testbed.link.coding import CODINGS
from testbed.link.frame import Frame, Kind, Receiver
from testbed.prose import listed
from testbed.radio.protocol import Trouble
from testbed.rounds.lab import Crew, Lab, Transceiver
from testbed.rounds.live import LiveRound
from testbed.rounds.pace import Feedback
from testbed.rounds.plan import Plan
from testbed.steering.addressing import Addressing
from testbed.steering.alignment import Alignment
from testbed.steering.belief import Witness
from testbed.steering.calibration import Calibration
from testbed.steering.frames import FrameMaker
from testbed.steering.power import PowerControl
from testbed.steering.slots import Slots
from testbed.steering.soundings import Soundings
from testbed.study.rates import who_replies

_FIRST_SOUNDINGS = 6
_MAX_ALIGNMENT_ROUNDS = 16
_LOST_TIMING = (Trouble.SLIP.value, Trouble.UNPLUGGED.value)
_UNLEVELLED = (
    "Power control needs a round that names every receiver, so these all stayed at their first "
    "level. To ask for just that, set power_control to false, or in a sweep trial.power_control."
)
_told = lru_cache(maxsize=2048)(Receiver)
"""Most of what a frame tells a receiver is the same as in the last."""


class Upkeep:
    """The runner's steward. It learns from the samples, and from accounts only of lost timing."""

    def __init__(self, lab: Lab, plan: Plan, transceiver: Transceiver, crew: Crew) -> None:
        self._crew = crew
        self._lab = lab
        self._plan = plan
        self._transceiver = transceiver
        radios, request = (BASESTATION, *plan.receivers), plan.request
        self._frames = FrameMaker(
            lab.config.air.network_id, plan.nonce, request.coherent, plan.frame_code
        )
        self._mutes = np.random.default_rng([plan.seed, 2])
        self._calibration = Calibration(lab.config.air, plan.receivers, _has_delays(lab, radios))
        headroom_db = {name: crew.headroom_db(name) for name in plan.receivers}
        self._power = PowerControl(headroom_db, request.coherent, request.level_db)
        self._raised_db = dict.fromkeys(plan.receivers, 0)
        """How far each node was last told to go over its stated gain."""
        self._active: int | None = getattr(request, "active", None)
        self._alignment = Alignment()
        self._witness = Witness()
        replying = [name for name in plan.receivers if name not in plan.mute]
        self._slots = Slots(lab, transceiver, radios, self._frames)
        self._soundings = Soundings(
            lab, transceiver, crew, replying, self._frames, self._calibration
        )
        self._addressing = Addressing(
            lab, plan, self._frames, lambda: self._receivers(plan.receivers, resting=set())
        )
        self._upkeep_frames = 0
        """How many had gone out before the last counted round."""
        self.counts: Counter[str] = Counter()

    def prepare(self) -> None:
        """Calibrate, before the first counted round.

        A plain trial sets levels as it goes. Elsewhere a silence may be meant, and says nothing of
        a level, so those are set here, by rounds that every node answers.
        """
        if self._plan.is_crowd:
            return
        for _ in range(_FIRST_SOUNDINGS):
            if not (names := self._soundings.wanted()):
                break
            if slot := self._send_slot():
                self._transceiver.wait(slot.capture.stop)
            sent = [self._sound(name) for name in names]
            self._transceiver.wait(sent[-1].capture.stop)
            self._collect_soundings()
        self._soundings.forgive()
        if self._plan.request.coherent:
            self._align("alignment_rounds")
        elif self._plan.kind != Kind.ROUND and self._plan.request.power_control:
            self._align("calibration_rounds")

    def address(self, request: Request) -> LiveRound:
        """Send whatever upkeep is due, and return the next counted round."""
        self._maintain()
        plan, kind = self._plan, self._plan.kind
        content = payload.wrap(kind, request.payload, request.reply_symbols, plan.request.coherent)
        if isinstance(request, Call):
            live = self._call(content, request.reply_symbols)
        else:
            names = plan.receivers if request.receivers is None else tuple(request.receivers)
            live = self._round(names, content, request.reply_symbols)
        live.follows_upkeep = self._frames.upkeep_frames > self._upkeep_frames
        self._upkeep_frames = self._frames.upkeep_frames
        return live

    def learn(self, live: LiveRound) -> bool:
        """Take in a decoded round. Returns whether levels are still settling."""
        assert live.decoding
        if self._plan.is_crowd:
            return False
        if self._plan.request.coherent:
            self._alignment.judge(live.decoding.decoder_said != live.decoding.links.acknowledged)
        return self._steer(live)

    def repair(self, live: LiveRound) -> None:
        """From a scored round: give a radio that has slipped its slot, and hosts their time."""
        work_s, margin_s = 0.0, None
        for account in live.accounts.values():
            if account.action in _LOST_TIMING:
                self._slots.hasten()
            if account.work_s:
                work_s = max(work_s, account.work_s)
            if account.spare_s is not None and (margin_s is None or account.spare_s < margin_s):
                margin_s = account.spare_s
        for fault in live.all_faults():
            if fault.kind in _LOST_TIMING:
                self._slots.hasten()
            if fault.kind == Trouble.SLIP:
                self._soundings.distrust(fault.radio)
        self._transceiver.scheduler.observe(Feedback(live.start, work_s, margin_s))

    def pass_time(self) -> None:
        """While no round is sent. A Pluto with a bad flag needs a marker, to vouch for its ACKs."""
        if self._slots.has_rested:
            self._send_slot()
        self._transceiver.step()

    def notes(self) -> list[str]:
        """What the user should know about the links."""
        notes = self._soundings.notes(CODINGS[self._plan.frame_code].needs_db)
        if self._alignment.is_lost or self.counts["realignments"]:
            notes.append(
                "Phase alignment was lost in some rounds. Shorten air.turnaround, or use the joint "
                "decoder."
            )
        if self._plan.is_crowd and self._plan.request.power_control:
            notes.append(_UNLEVELLED)
        return notes + self._level_notes() + self._addressing.notes

    def _round(self, names: tuple[str, ...], content: bytes, reply_symbols: int) -> LiveRound:
        plan, kind = self._plan, self._plan.kind
        resting, decoder = self._resting(names), plan.decoder(len(names)) if names else None
        book = decoder.book if decoder else plan.book
        listing = self._frames.next(book, self._receivers(names, resting), False, kind, content)
        frame, briefings = self._addressing.shortened(listing)
        # A radio can raise its gain only with no ACK queued.
        raises = False
        for name, told in zip(names, frame.receivers, strict=True):
            raises |= told.level_db > self._raised_db[name]
            self._raised_db[name] = told.level_db if told.level_db > 0 else 0
        return LiveRound(
            frame,
            names,
            decoder,
            reply_symbols,
            pause_symbols=payload.pause_symbols(kind) * bool(reply_symbols),
            briefings=briefings,
            needs_quiet=raises,
            sessions=self._crew.sessions(names or plan.receivers),
            is_to_all=names == plan.receivers,
            muted=plan.mute | resting,
            held=frozenset(self._soundings.uncalibrated()) - resting,
        )

    def _call(self, content: bytes, reply_symbols: int) -> LiveRound:
        plan = self._plan
        if self._active is not None or plan.request.reply_probability < 1:
            raise InputError(
                "a call names nobody, so active and reply_probability cannot mute its nodes. "
                "Leave those out, and let answer decide."
            )
        unnamed = self._frames.next(plan.book, (), False, plan.kind, content)
        frame, briefings = self._addressing.call(unnamed)
        return LiveRound(
            frame,
            reply_symbols=reply_symbols,
            briefings=briefings,
            sessions=self._crew.sessions(plan.receivers),
            muted=plan.mute,
            held=frozenset(self._soundings.uncalibrated()),
        )

    def _level_notes(self) -> list[str]:
        """Where the nodes did not send at the level that the request names."""
        if not (level_db := self._plan.request.level_db):
            return []
        first, notes = self._power.first_levels, []
        if limited := [name for name, level in first.items() if level < level_db]:
            notes.append(
                f"{listed(limited)} could not go up by --level-db {level_db}. Raise "
                "max_tx_gain_db, or in a simulation snr_db."
            )
        if moved := [name for name, level in first.items() if self._power.levels[name] != level]:
            notes.append(
                f"Power control took {listed(moved)} away from --level-db {level_db}. To stay "
                "there, add --no-power-control."
            )
        return notes

    def _receivers(self, names: Sequence[str], resting: set[str]) -> list[Receiver]:
        """What the next frame tells each receiver. One whose delay is unknown must stay silent."""
        advances, levels = self._calibration.advances, self._power.levels
        addresses, muted = self._lab.addresses, self._plan.mute | resting
        coherent, correction_cycles = self._plan.request.coherent, self._alignment.correction_cycles
        return [
            _told(
                addresses[name],
                name in muted or name not in advances,
                advances.get(name, 0.0),
                levels[name],
                correction_cycles(name) if coherent else 0.0,
            )
            for name in names
        ]

    def _resting(self, names: Sequence[str]) -> set[str]:
        """Those that a trial mutes at random in the next round."""
        active, probability = self._active, self._plan.request.reply_probability
        if active is None and probability == 1:
            return set()
        replying = who_replies(self._mutes.random(len(names)), active, probability)
        return {name for name, replies in zip(names, replying, strict=True) if not replies}

    def _maintain(self) -> None:
        self._collect_soundings()
        if self._slots.is_due:
            self._send_slot()
        if name := self._soundings.next_due():
            self._sound(name)
        if self._alignment.should_realign:
            self.counts["realignments"] += 1
            self._align("alignment_rounds")

    def _align(self, counted_as: str) -> None:
        """Until levels have settled and, if coherent, every phase has been measured."""
        names, coherent = self._plan.receivers, self._plan.request.coherent
        decoder = self._plan.decoder(len(names))
        self._alignment.forget()
        for _ in range(_MAX_ALIGNMENT_ROUNDS):
            receivers = self._receivers(names, resting=set())
            filler = bytes(defaults.PAYLOAD_BYTES)
            live = LiveRound(
                self._frames.next(decoder.book, receivers, upkeep=True, payload=filler), names
            )
            live.decoding = decoder.decode(self._transceiver.window(self._transceiver.send(live)))
            self.counts[counted_as] += 1
            pairs = zip(names, receivers, strict=True)
            if not self._steer(live) and all(
                told.mute or not coherent or self._alignment.is_measured(name)
                for name, told in pairs
            ):
                break

    def _steer(self, live: LiveRound) -> bool:
        """Give each loop the ACKs that are sure. Returns whether levels are still settling."""
        assert live.decoding
        names, told = live.names, live.frame.receivers
        links = self._witness.sure_of(names, live.decoding.links)
        self._addressing.outdate()
        self._calibration.track(names, told, links)
        has_samples = live.capture.fault is None
        if links.measurements and has_samples and live.frame.kind != Kind.EXPERIMENT:
            self._soundings.repeat(self._calibration.lost(names, told, live.decoding.links))
        if self._plan.request.coherent:
            self._alignment.learn(names, told, links)
        return self._learn_power(names, live.frame, links)

    def _learn_power(self, names: Sequence[str], frame: Frame, links: Verdict) -> bool:
        if not (self._plan.request.power_control and links.measurements):
            return False
        levels = [None if receiver.mute else receiver.level_db for receiver in frame.receivers]
        return self._power.learn(names, levels, links, must_reply=frame.kind != Kind.EXPERIMENT)

    def _send_slot(self) -> LiveRound | None:
        return self._slots.send(long=bool(self._soundings.wanted()))

    def _sound(self, name: str) -> LiveRound:
        live = self._soundings.send(name, self._power.levels[name])
        self.counts["calibration_rounds"] += 1
        return live

    def _collect_soundings(self) -> None:
        for name, frame, sounding in self._soundings.collect():
            self._learn_power([name], frame, sounding.verdict)
            self._addressing.outdate()


def _has_delays(lab: Lab, radios: Sequence[str]) -> bool:
    """Whether some ACK would come late, through a radio's pipeline or over a long path."""
    has_boards = any(lab.settings[name].is_real for name in radios)
    return has_boards or bool(lab.config.first_delayed(radios))
