"""Run one trial on a lab that is up, and keep its record."""

import math
import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from datetime import datetime, timezone
from pathlib import Path

from testbed.errors import Cancelled, RadioError, TestbedError, blame, note_progress
from testbed.link.frame import Kind
from testbed.models.results import State, Trial
from testbed.rounds.lab import Lab
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan
from testbed.rounds.runner import Runner
from testbed.rounds.scheduler import Scheduler
from testbed.steering.upkeep import Upkeep
from testbed.trial.air import TrialAir
from testbed.trial.audits import AUDITS
from testbed.trial.journal import Journal, explain
from testbed.trial.notes import Notes
from testbed.trial.scribe import Scribe
from testbed.trial.source import OnAir, Source
from testbed.trial.transcript import End

_WIND_DOWN_S = 1.0
"""After a cancel, the rounds that a slow decoder has not begun by then are dropped."""


class TrialRun:
    """`on_round` gets each scored round, and `on_amended` one whose values have changed since.

    With `recording`, windows go to that SigMF stem, and so does the transcript of a user's
    experiment. Unless it `wants_verdicts`, a lab may leave out the window of a round in which no
    ACK was sent and at which the experiment does not look.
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
        wants_verdicts: bool = True,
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
        transceiver = lab.transceiver(plan, Scheduler(config.air, turnaround_s), self._check)
        self._transceiver = transceiver
        self._crew = lab.crew(plan, transceiver, self._take_in, lambda: self._upkeep.pass_time())
        self._upkeep: Upkeep = Upkeep(lab, plan, transceiver, self._crew)
        pipelined, is_settling = request.pipeline and not request.coherent, plan.kind == Kind.ROUND
        self._runner = Runner(transceiver, self._upkeep, self._crew.ask, pipelined, is_settling)
        self._audit = AUDITS[request.kind](plan)
        self._notes = Notes(config.air, lab.abilities, plan)
        self._notes_of_calls: Callable[[], list[str]] = list
        self.journal = Journal(plan.receivers, on_round, on_amended, wants_verdicts)
        self.journal.notes += trial.notes
        self._source: Source = OnAir(self._runner, transceiver, self._crew, self._wait)
        self._scribe = None
        if recording and plan.users_experiment:
            self._source = self._scribe = Scribe(self._source, lab, plan, self._trial)
            self._runner.on_addressed = self._scribe.add_request
        if recording:
            description = f"ACK windows of trial {trial.id}, on {trial.radios} radios"
            self.journal.open_recording(
                recording, config.air, description, recording_bytes, self._scribe
            )

    def cancel(self) -> None:
        """Stop after the rounds already sent. Any thread may call this."""
        self._cancelled_at_s = min(self._cancelled_at_s, time.monotonic())

    def snapshot(self) -> Trial:
        """The record as it stands."""
        tally = self.journal.tally
        summary = tally.summary(air_seconds=self._runner.seconds, **self._upkeep.counts)
        trial = self._trial.model_copy(update={"summary": summary, "nodes": tally.nodes()})
        others = self._notes_of_calls() + self.journal.notes + self._upkeep.notes()
        trial.notes = self._notes.on(trial, tally.silences(), self._audit.notes(trial), others)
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
        return self._ended(state)

    def run_or_raise(self) -> Trial:
        """The same for a caller who wants the exception of a trial that fails."""
        self._experiment()
        self._wind_down()
        self._finish()
        return self._ended("done")

    def _ended(self, state: State) -> Trial:
        self._trial.state, self._trial.ended_at = state, datetime.now(timezone.utc)
        return self.snapshot()

    def _experiment(self) -> None:
        plan, crew, transceiver = self._plan, self._crew, self._transceiver
        experiment, _ = plan.experiment, plan.decoder(plan.book.receivers)
        if self._scribe:
            self._scribe.leave()
        self.journal.notes += crew.brief()
        self._radio_works = True
        transceiver.begin()
        self._upkeep.prepare()
        if self._scribe:
            self._scribe.resume("begun")
        air = TrialAir(plan, self._source, self.journal, self._lab.config.air.symbol_rate)
        self._notes_of_calls = air.collectives.notes
        named = plan.users_experiment
        blaming = blame(f"the {named.name} experiment", False) if named else nullcontext()
        with blaming, closing(air):
            returned = experiment.run(air)
        self._audit.conclude(returned, self._trial, crew.wait)

    def _wait(self, seconds: float) -> None:
        samples = math.ceil(seconds * self._lab.config.air.sample_rate)
        self._runner.wait(samples, self._listen_until)

    def _listen_until(self, index: int) -> None:
        """Boards need their upkeep meanwhile."""
        while self._lab.abilities.has_boards and self._transceiver.now < index:
            self._upkeep.pass_time()
        self._transceiver.wait(index)

    def _take_in(self, live: LiveRound) -> None:
        """A round whose accounts have come."""
        self._upkeep.repair(live)
        self._notes.add(live)
        self._audit.add(live)
        self.journal.add(live)

    def _wind_down(self) -> None:
        """Finish what was sent, and leave the air quiet for the next trial."""
        self._is_winding_down = True
        if not self._radio_works:
            return
        while self._runner.in_flight and not self._trial.error:
            if time.monotonic() > self._cancelled_at_s + _WIND_DOWN_S:
                break
            self._runner.decode_next()
        self._crew.wait()
        self._transceiver.wait(self._transceiver.scheduler.clear_from)

    def _finish(self) -> None:
        self._crew.dismiss(self._runner.in_flight)
        end = self._end() if self._scribe else None
        self.journal.release(everything=True)
        self.journal.close_recording(end)

    def _end(self) -> End:
        """What a replay cannot work out from the rounds."""
        why = "the trial was cancelled" if self._cancelled_at_s < math.inf else None
        return End(
            why="the trial failed" if self._trial.error else why,
            air_seconds=self._runner.seconds,
            counts=self._upkeep.counts,
            notes=self.journal.notes + self._upkeep.notes(),
        )

    def _check(self) -> None:
        """Winding down goes on after a cancel, unless it would have to wait for a lost board."""
        note_progress()
        if self._cancelled_at_s < math.inf and (
            not self._is_winding_down or self._lab.is_waiting_for_a_board()
        ):
            raise Cancelled
