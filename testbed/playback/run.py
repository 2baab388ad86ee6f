"""Replay one trial, and keep its record as a live one would."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timezone
from functools import lru_cache

from testbed.decoders import DECODERS, RoundDecoder
from testbed.errors import TestbedError, blame
from testbed.experiments.named import NamedExperiment, Options
from testbed.models.results import State, Trial
from testbed.playback.source import Playback
from testbed.playback.tape import Tape
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import Plan, book_size, software_versions
from testbed.trial.air import TrialAir
from testbed.trial.audits import Audit
from testbed.trial.journal import Journal
from testbed.trial.notes import Notes

_DECODERS_KEPT = 16
_UPKEEP_COUNTS = ("calibration_rounds", "alignment_rounds", "realignments")


class Replay:
    """`options` override the recorded ones. `on_round` and `on_amended` are as for a `TrialRun`.

    Windows are decoded anew if a `decoder` is named, or if the recorded one is a user's and is
    loaded, since it may have been changed. Raises InputError for options or a decoder that will
    not do.
    """

    def __init__(
        self,
        tape: Tape,
        named: NamedExperiment,
        options: Options,
        decoder: str | None,
        on_round: Callable[[LiveRound], None],
        on_amended: Callable[[LiveRound], None],
    ) -> None:
        self._tape, self._named = tape, named
        self._plan = plan = _plan(tape, named, options, decoder)
        self._experiment = plan.experiment
        self._journal = Journal(plan.receivers, on_round, on_amended)
        self._journal.notes += tape.end.notes
        decoders = None
        if decoder or plan.has_users_decoder:
            decoders = lru_cache(_DECODERS_KEPT)(self._decoder)
            decoders(plan.book.receivers)
        elif (name := plan.named_decoder.name) not in DECODERS.entries:
            note = f"The {name} decoder is not loaded, so its recorded verdicts stand."
            self._journal.notes.append(note)
        recorded = tape.request.options
        if any(recorded.get(name, value) != value for name, value in plan.options.given.items()):
            note = "Only `run` has the changed options. The nodes' replies are the recorded ones."
            self._journal.notes.append(note)
        self._audit = Audit(plan)
        self._notes = Notes(tape.head.air, tape.head.abilities, plan)
        self._source = Playback(tape, self._take_in, decoders)
        self._air = TrialAir(plan, self._source, self._journal, tape.head.air.symbol_rate)
        changed = {"experiment": named.name, "decoder": plan.named_decoder.name}
        changed_options = {"options": plan.options.given, "set": plan.options.typed}
        request = tape.head.trial.request | changed | changed_options
        if not request["set"]:
            del request["set"]
        self._trial = tape.head.trial.model_copy(
            update={"request": request, "decoder": changed["decoder"]}
        )

    def run(self) -> Trial:
        """Returns the record, whether the replay is done or has failed."""
        try:
            return self.run_or_raise()
        except TestbedError as error:
            self._trial.error = str(self._source.failure or error)
            return self._ended("failed")

    def run_or_raise(self) -> Trial:
        """The same for a caller who wants the exception of a replay that fails."""
        self._trial.started_at = datetime.now(timezone.utc)
        self._source.begin()
        with blame(f"the {self._named.name} experiment", False), closing(self._air):
            returned = self._experiment.run(self._air)
        if self._source.failure:
            raise self._source.failure
        self._audit.conclude(returned, self._trial, lambda: None)
        return self._ended("done")

    def _decoder(self, receivers: int) -> RoundDecoder:
        request, book = self._plan.request, self._tape.book(receivers)
        vetoes = request.coherent and request.veto
        return RoundDecoder(self._plan.named_decoder, book, request.false_ack_probability, vetoes)

    def _take_in(self, live: LiveRound) -> None:
        self._notes.add(live)
        self._journal.add(live)

    def _ended(self, state: State) -> Trial:
        trial, tape, source, tally = self._trial, self._tape, self._source, self._journal.tally
        self._journal.release(everything=True)
        # Live, the rounds that `run` had left in flight were still heard.
        seconds = max(source.seconds, tape.end.air_seconds * (source.taken == len(tape.asked)))
        trial.state, trial.ended_at = state, datetime.now(timezone.utc)
        trial.versions = software_versions()
        counts = {name: tape.end.counts.get(name, 0) for name in _UPKEEP_COUNTS}
        trial.summary, trial.nodes = tally.summary(air_seconds=seconds, **counts), tally.nodes()
        others = self._air.collectives.notes() + self._journal.notes
        usual = self._notes.on(trial, tally.silences(), self._audit.notes(trial), others)
        trial.notes = tape.warnings() + source.notes() + usual
        return trial


def _plan(tape: Tape, named: NamedExperiment, options: Options, decoder: str | None) -> Plan:
    """Recorded options that this experiment does not take are left out."""
    trial, request = tape.head.trial, tape.request
    kept = named.describe()["properties"].keys() - options.given.keys() - options.typed.keys()
    given = {name: value for name, value in request.options.items() if name in kept}
    typed = {name: text for name, text in request.set.items() if name in kept}
    if decoder or trial.decoder in DECODERS.entries:
        named_decoder = DECODERS.find(decoder or trial.decoder)
    else:  # It is never made, and stands here for its name.
        named_decoder = replace(DECODERS.find("joint"), name=trial.decoder)
    return Plan(
        request,
        trial.seed,
        tuple(trial.receivers),
        frozenset(request.mute),
        request.frame_code or tape.head.air.frame_code,
        tape.book(book_size(len(trial.receivers))),
        named_decoder,
        named,
        named.fixed(given | options.given, typed | options.typed),
    )
