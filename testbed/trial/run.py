"""Run one trial on a lab that is up, and keep its record."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from basestation.lab.lab import Lab
from basestation.lab.scoring import Scorer
from basestation.lab.transceiver import Transceiver
from testbed.errors import Cancelled, InputError, RadioError, TestbedError, blame, note_progress
from testbed.experiments.values import keep
from testbed.link.frame import Kind
from testbed.models.results import State, Trial
from testbed.prose import listed
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.rounds.runner import Runner
from testbed.rounds.scheduler import Scheduler
from testbed.steering.upkeep import Upkeep
from testbed.trial.air import TrialAir
from testbed.trial.journal import Journal, explain
from testbed.trial.notes import Notes
from testbed.trial.receipts import Receipts

ABSENT = "its agent has not connected. Run `testbed deploy`, or look at `testbed logs`."
_WIND_DOWN_S = 1.0
"""After a cancel, the rounds that a slow decoder has not begun by then are dropped."""
_BEGINNING_S = 300.0
"""For nodes to make an experiment, which may load a model."""


class TrialRun:
    """`on_round` gets each scored round, and `on_amended` one whose values have changed since.

    With `recording`, windows go to that SigMF stem.
    """

    def __init__(
        self,
        lab: Lab,
        plan: Plan,
        trial: Trial,
        on_round: Callable[[LiveRound], None],
        recording: Path | None = None,
        recording_bytes: float = math.inf,
        on_amended: Callable[[LiveRound], None] = lambda _: None,
    ) -> None:
        self._lab = lab
        self._plan = plan
        self._trial = trial.model_copy(
            update={"state": "running", "started_at": datetime.now(timezone.utc)}
        )
        self._cancelled_at_s = math.inf
        self._is_winding_down, self._radio_works = False, False
        config, request = lab.config, plan.request
        turnaround_s = config.coherent_turnaround_s if request.coherent else config.air.turnaround
        self._transceiver = Transceiver(lab, Scheduler(config.air, turnaround_s), self._check)
        self._upkeep = upkeep = Upkeep(lab, plan, self._transceiver)
        self._scorer = Scorer(lab, self._transceiver, plan.receivers, upkeep.pass_time)
        pipelined, is_settling = request.pipeline and not request.coherent, plan.kind == Kind.ROUND
        self._runner = Runner(self._transceiver, upkeep, self._scorer.add, pipelined, is_settling)
        self._notes = Notes(lab, plan)
        self.journal = Journal(plan.receivers, on_round, on_amended)
        self.journal.notes += trial.notes
        self._scorer.listeners += [upkeep.repair, self._notes.add, self.journal.add]
        if recording:
            description = f"ACK windows of trial {trial.id}, on {trial.radios} radios"
            self.journal.open_recording(recording, config.air, description, recording_bytes)

    def cancel(self) -> None:
        """Stop after the rounds already sent. Any thread may call this."""
        self._cancelled_at_s = min(self._cancelled_at_s, time.monotonic())

    def snapshot(self) -> Trial:
        """The record as it stands."""
        tally = self.journal.tally
        summary = tally.summary(air_seconds=self._runner.seconds, **self._upkeep.counts)
        trial = self._trial.model_copy(update={"summary": summary, "nodes": tally.nodes()})
        trial.notes = self._notes.on(trial, self.journal.notes + self._upkeep.notes())
        return trial

    def run(self) -> Trial:
        """Returns the final record, whether the trial is done, failed or cancelled.

        If it is interrupted instead, its recording is left open.
        """
        state: State = "done"
        for stage in (self._experiment, self._wind_down, self._finish):
            try:
                stage()
            except Cancelled:
                state = "failed" if self._trial.error else "cancelled"
            except (TestbedError, OSError) as error:
                state, self._trial.error = "failed", self._trial.error or explain(error)
                self._radio_works &= not isinstance(error, RadioError)
        self._trial.state, self._trial.ended_at = state, datetime.now(timezone.utc)
        return self.snapshot()

    def _experiment(self) -> None:
        lab, plan, transceiver = self._lab, self._plan, self._transceiver
        self._require_a_receiver()
        experiment, _ = plan.experiment, plan.decoder(len(plan.receivers))
        self._brief_nodes()
        lab.bench.begin(plan.seed)
        self._radio_works = True
        transceiver.begin()
        self._upkeep.prepare()
        rate = lab.config.air.symbol_rate
        air = TrialAir(plan, self._runner, transceiver, self.journal, self._scorer.wait, rate)
        if named := plan.users_experiment:
            with blame(f"the {named.name} experiment", may_refuse=False), closing(air):
                outcome = experiment.run(air)
            self._trial.outcome, self._trial.typed_outcome = _as_outcome(outcome)
        elif plan.request.kind == "send":
            self._scorer.listeners.append((receipts := Receipts()).add)
            outcome = experiment.run(air)
            self._scorer.wait()
            self._trial.outcome = receipts.audited(outcome)
            receipts.require_true(self._trial.outcome, plan.named_decoder.name)
        else:
            self._trial.outcome = experiment.run(air)

    def _brief_nodes(self) -> None:
        """Have those that are online begin the experiment, or fail with why they cannot."""
        hub, names = self._lab.hub, self._plan.receivers
        if not (begin := self._plan.begin()):
            return
        hub.begin(begin, names)
        deadline = time.monotonic() + _BEGINNING_S
        while waiting := [
            n.name
            for n in hub.nodes()
            if n.online and n.name in names and not hub.readiness(n.name)
        ]:
            self._check()
            self._lab.idle()
            if time.monotonic() > deadline:
                raise TestbedError(
                    f"{listed(waiting)} did not make {begin.experiment} in {_BEGINNING_S:g} s. Do "
                    "less in its __init__."
                )
        errors = {n: ready.error for n in names if (ready := hub.readiness(n)) and ready.error}
        if errors:
            raise TestbedError(
                f"{listed(list(errors))} cannot take part: {next(iter(errors.values()))}"
            )

    def _wind_down(self) -> None:
        """Finish what was sent, and leave the air quiet for the next trial."""
        self._is_winding_down = True
        if not self._radio_works:
            return
        while self._runner.in_flight and not self._trial.error:
            if time.monotonic() > self._cancelled_at_s + _WIND_DOWN_S:
                break
            self._runner.decode_next()
        self._scorer.wait()
        self._transceiver.wait_for_quiet()
        for dropped in self._runner.in_flight:  # Or nodes would keep them for the same seed.
            self._lab.hub.ask(dropped.sessions, dropped.frame.nonce, dropped.frame.sequence)

    def _finish(self) -> None:
        self._lab.hub.begin(None)
        self._scorer.give_up()
        self.journal.release(everything=True)
        self.journal.close_recording()

    def _check(self) -> None:
        """Winding down goes on after a cancel, unless it would have to wait for a lost board."""
        note_progress()
        can_wind_down = self._is_winding_down and not self._lab.radio.absence()
        if self._cancelled_at_s < math.inf and not can_wind_down:
            raise Cancelled

    def _require_a_receiver(self) -> None:
        receivers = [node for node in self._lab.hub.nodes() if node.name in self._plan.receivers]
        offline = [f"{n.name} is offline: {n.error or ABSENT}" for n in receivers if not n.online]
        if len(offline) == len(receivers):
            raise TestbedError(f"no receiver is online. {offline[0]}")
        self.journal.notes += offline


def _as_outcome(returned: object) -> tuple[Any, Any]:
    """Its plain and typed forms. Released clients take only a dict, so all else is put into one."""
    is_whole = returned is None or isinstance(returned, Mapping)
    try:
        kept = keep(returned if is_whole else {"value": returned}, "an outcome")
    except InputError as error:
        raise TestbedError(f"what run returned cannot be kept: {error}") from None
    return kept.plain, kept.typed
