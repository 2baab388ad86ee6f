"""The trial database by itself."""

import shutil
import signal
import subprocess
import sys
import tracemalloc
from itertools import count

import pytest

from basestation.models import TrialRequest
from basestation.service.stored.database import StoreError
from basestation.service.stored.store import Filter, Store, ended
from testbed.config.abilities import Abilities
from testbed.config.lab import Mode
from testbed.rounds.plan import make_plan
from tests.support.labs import ROOT, configure, sim_lab


def test_a_list_takes_no_memory_for_the_labs_that_it_does_not_show(tmp_path):
    config, store = configure(sim_lab(1000)), Store(tmp_path)
    plan = make_plan(TrialRequest(receivers=["n1"]), config)
    trial = plan.new_trial(config, Abilities.of(config, Mode.AS_WRITTEN))
    for number in range(5):
        store.add(trial.model_copy(update={"id": str(number)}), "{}", None)
    tracemalloc.start()
    briefs = store.briefs(0, 1000)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert [brief.id for brief in briefs] == list("43210")
    assert peak_bytes < len(trial.model_dump_json()) / 10


def test_damage_is_not_taken_for_a_full_disk(tmp_path):
    store = Store(tmp_path)
    with (tmp_path / "trials.sqlite3").open("r+b") as file:
        file.seek(4096)
        file.write(b"\xff" * 30_000)
    with pytest.raises(StoreError, match="is damaged"):
        store.claim()
    assert "is damaged" in store.problem()


KILLED = """
import os, signal, sqlite3, sys
from basestation.service.stored.schema import migrate

db, left = sqlite3.connect(sys.argv[1], isolation_level=None), [int(sys.argv[2])]

def count(_statement):
    left[0] -= 1
    if not left[0]:
        os.kill(os.getpid(), signal.SIGKILL)

db.set_trace_callback(count)
migrate(db)
"""


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.2.0+021621a"])
def test_a_kill_at_any_statement_of_the_migration_loses_nothing(release, tmp_path):
    def content(folder):
        store = Store(folder)
        briefs = store.briefs(0, 100)
        return [(store.trial(b.id), store.rounds(b.id, 0, b.summary.frames)) for b in briefs]

    def copy(name):
        return shutil.copytree(ROOT / f"tests/releases/{release}/testbed-data", tmp_path / name)

    whole = content(copy("whole"))
    assert {(trial.user, trial.label) for trial, _ in whole} == {("owner", None)}
    assert Store(tmp_path / "whole").count(Filter(kind="relay")) == 1
    for statements in count(1):
        folder = copy(str(statements))
        command = [sys.executable, "-c", KILLED, folder / "trials.sqlite3", str(statements)]
        code = subprocess.run(command, check=False).returncode
        assert content(folder) == whole
        if code != -signal.SIGKILL:
            break
    assert (code, statements > 15) == (0, True)


def test_lists_read_no_outcome_from_a_database_that_was_migrated(tmp_path):
    store = Store(shutil.copytree(ROOT / "tests/releases/0.3.0/testbed-data", tmp_path / "data"))
    trial = store.trial(store.briefs(0, 1)[0].id)
    assert (trial.typed_outcome, trial.summary.left_out) == (None, None)
    store.save(trial.model_copy(update={"typed_outcome": {"dict": []}}))
    assert store.read("SELECT record FROM briefs WHERE record LIKE '%outcome%'") == []


def test_deleting_frees_every_round_in_pieces_and_leaves_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr("basestation.service.stored.store._ROUNDS_AT_ONCE", 2)
    config, store = configure(sim_lab(1)), Store(tmp_path)
    trial = make_plan(TrialRequest(), config).new_trial(config, Abilities.of(config, Mode.SIMULATE))
    for name in "ab":
        added = store.add(trial.model_copy(update={"id": name}), "{}", None)
        store.save(ended(added, "done"), [(n, f'"{name}"', b"", None) for n in range(5)])
    store.delete("b")
    assert store.read("SELECT DISTINCT record FROM rounds") == [('"a"',)]
    assert [brief.id for brief in store.briefs(0, 9)] == ["a"]
