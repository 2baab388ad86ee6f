"""The checks that need the whole lab: a short trial, read link by link."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from basestation.doctor.finding import Finding
from basestation.doctor.headroom import check_headroom
from basestation.doctor.margins import Margins
from basestation.doctor.radio import check_flags
from basestation.doctor.ways import Ways, probe
from basestation.lab.crew import ABSENT
from basestation.lab.lab import Lab
from basestation.models import MAX_FRAMES, Node, Round, TrialRequest
from testbed.codes.book import MAX_RECEIVERS
from testbed.config.lab import BASESTATION
from testbed.config.radio.gains import GainRanges
from testbed.control import messages
from testbed.control.reasons import Reason
from testbed.radio.headroom import WINDOW_S
from testbed.radio.protocol import Trouble
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import make_plan
from testbed.steering.calibration import HOW_MUCH
from testbed.trial.losses import cause_of_loss, delivery_notes, explain_cause
from testbed.trial.run import TrialRun

_ROUNDS = 30
_MAX_LATE_SHARE = 0.05
_MAX_SPREAD_SYMBOLS = 0.1
_SPREAD_FROM_NOISE = 1.3
"""Noise alone spreads the timing by half of this over the root of Eack/N0, in symbols."""
_MAX_PPM = 60.0
_FAULTS_OF_A_STALL = {Trouble.GAP.value, Trouble.LATE.value, Trouble.SLIP.value}


def check_links(lab: Lab) -> Iterator[Finding]:
    """A link for each node, and in real time the headroom of every radio under that load."""
    names = list(lab.config.nodes)
    lab.wait_for(names)
    for first in range(0, len(names), MAX_RECEIVERS):
        group = names[first : first + MAX_RECEIVERS]
        findings = list(_examine(lab, group, with_basestation=first == 0))
        failed = [finding for finding in findings if not finding.ok]
        if any(map(_may_be_a_stall, failed)):
            # Any host stalls now and then. One that is too slow fails the second look as well.
            again = _examine(lab, group, with_basestation=first == 0)
            findings = [_after(failed, finding) for finding in again]
        yield from findings


def _examine(lab: Lab, names: list[str], with_basestation: bool) -> Iterator[Finding]:
    load = _Load(lab, names)
    if load.trial.error and any(node.online for node in lab.hub.nodes()):
        yield Finding("link", "basestation", False, load.trial.error)
        return
    if lab.abilities.real_time:
        yield from load.headroom(with_basestation)
    # Each link's finding counts its ACKs and advises on its gains, as these notes would again.
    on_delivery = delivery_notes(load.trial.nodes)
    complaints = [
        note for note in load.trial.notes if note not in on_delivery and HOW_MUCH not in note
    ]
    for node in (node for node in lab.hub.nodes() if node.name in names):
        notes = [note for note in complaints if note.startswith(f"{node.name} ")]
        yield _link(lab, node, load, notes)


def _may_be_a_stall(failed: Finding) -> bool:
    return failed.check == "headroom" or bool(_FAULTS_OF_A_STALL & {*failed.data.get("faults", ())})


def _after(failed: list[Finding], finding: Finding) -> Finding:
    """A pass at the second look still shows what the first one found."""
    for first in failed if finding.ok else ():
        if (first.check, first.subject) == (finding.check, finding.subject):
            return replace(finding, detail=f"{finding.detail}. A first look failed: {first.detail}")
    return finding


class _Load:
    """A trial at full pace. In real time it runs until it has filled the headroom's window."""

    def __init__(self, lab: Lab, names: list[str]) -> None:
        self._lab = lab
        self._names = names
        self.rounds: list[Round] = []
        self.ways = Ways()
        self._spare_s: dict[str, list[float]] = defaultdict(list)
        self._statuses: dict[str, messages.Status | None] = {}
        self._began = (0.0, 0.0)
        frames = MAX_FRAMES if lab.abilities.real_time else _ROUNDS
        plan = make_plan(TrialRequest(frames=frames, receivers=names, seed=0), lab.config)
        self._run = TrialRun(lab, plan, plan.new_trial(lab.config, lab.abilities), self._keep)
        self.trial = self._run.run()

    def headroom(self, with_basestation: bool) -> Iterator[Finding]:
        lab = self._lab
        for name in [BASESTATION] * with_basestation + self._names:
            if (status := self._statuses.get(name)) and status.headroom:
                spare_s = self._spare_s[name]
                yield check_headroom(
                    name,
                    status.headroom,
                    lab.settings[name],
                    lab.bench.buffered_for(name),
                    status.core_share,
                    float(np.percentile(spare_s, 100 * _MAX_LATE_SHARE)) if spare_s else None,
                )
                if status.dead_flags and name in lab.deployed:
                    yield check_flags(name, status.dead_flags, ())

    def _keep(self, live: LiveRound) -> None:
        self.rounds.append(live.result)
        self.ways.add(live)
        for name, account in live.accounts.items():
            if account.spare_s is not None:
                self._spare_s[name].append(account.spare_s)
        if len(self.rounds) == 1:
            self._began = (time.monotonic(), time.process_time())
        seconds = time.monotonic() - self._began[0]
        enough = len(self.rounds) >= _ROUNDS and seconds > WINDOW_S + messages.HEARTBEAT_S
        if self._lab.abilities.real_time and enough and not self._statuses:
            self._statuses = {name: self._lab.hub.status(name) for name in self._names}
            self._statuses[BASESTATION] = messages.Status(
                headroom=self._lab.radio.details().get("headroom"),
                core_share=(time.process_time() - self._began[1]) / seconds,
            )
            self._run.cancel()


def _link(lab: Lab, node: Node, load: _Load, notes: list[str]) -> Finding:
    name, rounds = node.name, load.rounds
    if not node.online:
        return Finding("link", name, False, node.error or ABSENT)
    readings = [result.nodes[name] for result in rounds if name in result.nodes]
    faults = [fault for result in rounds for fault in result.faults if fault.radio == name]
    loses_acks = len(readings) < len(rounds) / 2
    up, down = probe(lab, name) if loses_acks else load.ways.of(name)
    reported = {radio: _gain_ranges(lab, radio) for radio in (name, BASESTATION)}
    margins = Margins(
        lab.config, name, up, down, load.trial.ack_symbols, lab.abilities.is_physical, reported
    )
    data: dict[str, Any] = {
        "acknowledged": len(readings),
        "rounds": len(rounds),
        "ppm": node.ppm,
        "faults": dict(Counter(fault.kind for fault in faults)),
        "snr_db": up and round(up.snr_db, 1),
        "downlink_snr_db": down and round(down.snr_db, 1),
        "margin_db": margins.up_db and round(margins.up_db, 1),
        "downlink_margin_db": margins.down_db and round(margins.down_db, 1),
    }
    seen = [
        f"SNR {round(way.snr_db)} dB {label} (margin {round(margin_db or 0)})"
        for label, way, margin_db in (("up", up, margins.up_db), ("down", down, margins.down_db))
        if way
    ]
    seen += [f"{node.ppm:+.1f} ppm"] if node.ppm is not None else []
    problems = [fault.detail for fault in faults[:1]] + margins.advice(loses_acks)
    if loses_acks:
        seen.insert(0, f"{len(readings)} of {len(rounds)} ACKs")
        causes = Counter(cause_of_loss(r, name) for r in rounds if name not in r.nodes)
        cause = causes.most_common(1)[0][0]
        if not faults and not (problems and up and down):
            problems.append(_why_lost(cause, margins))
    else:
        spread = float(np.std([reading.timing_error_symbols for reading in readings]))
        data["timing_spread_symbols"] = round(spread, 4)
        seen.append(f"timing spread {spread:.3f} symbols")
        problems += notes
        energy = load.trial.ack_symbols * 10 ** (readings[-1].snr_db / 10)
        if spread > _MAX_SPREAD_SYMBOLS + _SPREAD_FROM_NOISE / math.sqrt(energy):
            problems.append("Its timing wanders: shorten air.turnaround, or let the board warm up.")
    problems += margins.limit_advice()
    if abs(node.ppm or 0) > _MAX_PPM:
        problems.append("Its clock is far off: check its reference, or a Pluto's xo_correction.")
    detail = " ".join([", ".join(seen) + "." * bool(problems), *problems])
    return Finding("link", name, not problems, detail, data)


def _gain_ranges(lab: Lab, name: str) -> GainRanges | None:
    """As that radio's board gives them, if it has one and it is open."""
    if name == BASESTATION:
        given = lab.radio.details().get("gain_ranges")
        return GainRanges(**given) if given else None
    status = lab.hub.status(name)
    return status.gain_ranges if status else None


def _why_lost(cause: str, margins: Margins) -> str:
    """For a link whose margins do not explain it, or could not both be measured."""
    if cause != Reason.NOT_HEARD:
        return f"Most often, {explain_cause(cause)}"
    if margins.down_db is not None:
        return "It does not hear the frames well. Look for interference, or try --frame-code coded."
    return margins.advice_if_deaf()
