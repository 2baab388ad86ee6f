"""Trials with recorded values, made with no lab."""

from basestation.models import TrialRequest
from basestation.service.stored.store import Store, ended
from testbed.config.abilities import Abilities
from testbed.config.lab import Mode
from testbed.link.frame import Frame
from testbed.rounds.live import LiveRound, Span
from testbed.rounds.plan import make_plan
from testbed.trial.journal import Journal
from tests.support.labs import configure, sim_lab


def silent_round(sequence):
    """An announcement, as a Journal is given it."""
    live = LiveRound(Frame(1, 1, sequence, "walsh", 128, 0, (), b""))
    live.capture, live.faults, live.accounts = Span(0, 0), [], {}
    return live


def store_trial(folder, rounds, receivers=1, label=None):
    """Add to that data folder a trial in which each round has recorded one of those dicts."""
    config, store, rows = configure(sim_lab(receivers)), Store(folder), []
    plan = make_plan(TrialRequest(label=label), config)

    def keep(live):
        rows.append((live.frame.sequence, live.result.model_dump_json(), b"", None))

    journal = Journal(plan.receivers, keep, keep)
    for sequence, values in enumerate(rounds):
        journal.record(live := silent_round(sequence), values)
        journal.add(live)
    journal.release(everything=True)
    trial = plan.new_trial(config, Abilities.of(config, Mode.SIMULATE))
    trial.summary, trial.notes = journal.tally.summary(), journal.notes
    store.add(trial := ended(trial, "done"), "{}", None)
    store.save(trial, rows)
    return trial
