"""`testbed sweep` of a user's experiment, as a real process."""

import json
import os
import shutil
import signal
import subprocess

import pytest

from tests.support.labs import (
    PLUTO,
    TESTBED,
    board_lab,
    cli,
    cli_json,
    descendants,
    eventually,
    is_alive,
    sim_lab,
    write_lab,
)
from tests.support.service import Service
from tests.support.sweeps import SWEPT, jobs_done, table

MOODY = ("sweep", "--import", SWEPT, "--experiment", "moody", "--set", "rounds=40")
WHOLE = (*MOODY, "--vary", "mean=0.1:0.3:0.1", "--seeds", 20, "--plot", "silence")


def tables(folder):
    return [(folder / name).read_bytes() for name in ("trials.csv", "results.csv")]


def start(*words, **options):
    return subprocess.Popen([*TESTBED, *map(str, words)], **options)


def failing(*words, **options):
    """Its user's traceback is shown, which `cli` does not allow."""
    done = subprocess.run([*TESTBED, *map(str, words)], capture_output=True, text=True, **options)
    assert done.returncode == 1, done.stderr
    return done


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    folder = tmp_path_factory.mktemp("straight")
    cli(*WHOLE, "--workers", 1, "--out", folder, cwd=folder)
    return folder


def test_it_writes_its_tables_and_its_figure(straight):
    trials, results = table(straight / "trials.csv"), table(straight / "results.csv")
    assert [(row["mean"], row["seeds"]) for row in results] == [(f"0.{n}", "20") for n in "123"]
    assert [row["seed"] for row in trials] == [row["seed"] for row in trials[:20]] * 3
    assert len({row["model"] for row in trials}) == 20
    for row in results:
        assert float(row["silence"]) == pytest.approx(float(row["mean"]), rel=0.2)
    assert {path.name for path in straight.glob("*.p??")} == {"silence.png", "silence.pdf"}


@pytest.mark.slow
def test_its_settings_repeat_it_and_so_does_run_with_a_trials_seed(straight, tmp_path):
    cli("sweep", straight / "sweep.yaml", "--workers", 2, "--out", tmp_path, cwd=tmp_path)
    assert tables(tmp_path) == tables(straight)
    row = table(straight / "trials.csv")[25]
    flags = ("--set", f"mean={row['mean']}", "--seed", row["seed"], "--fast")
    alone = cli_json("run", *MOODY[1:], *flags, cwd=tmp_path)
    assert alone["outcome"] == {name: float(row[name]) for name in ("model", "draw")}
    assert alone["summary"]["values"] == {"silence": float(row["silence"])}


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_killed_resumed_and_given_more_it_runs_nothing_twice(straight, workers, tmp_path):
    env = os.environ | {"RUNS": str(tmp_path / "runs")}
    here = ("--workers", workers, "--out", tmp_path / "out")
    less = (*MOODY, "--vary", "mean=0.3,0.10", "--seeds", 15, "--plot", "silence", *here)
    with start(*less, cwd=tmp_path, env=env) as sweep:
        eventually(lambda: jobs_done(tmp_path / "out") >= 3)
        family = descendants(sweep.pid)
        sweep.kill()
    eventually(lambda: not any(map(is_alive, family)))
    kept = jobs_done(tmp_path / "out")
    assert kept < 30
    (tmp_path / "runs").unlink()
    forecast = cli_json(*WHOLE, *here, "--dry-run", cwd=tmp_path, env=env)
    assert (forecast["missing"], forecast["trials"], forecast["seconds"] > 0) == (
        60 - kept,
        60,
        True,
    )
    cli(*less, cwd=tmp_path, env=env)
    cli(*WHOLE, *here, cwd=tmp_path, env=env)
    runs = (tmp_path / "runs").read_text().splitlines()
    assert len(runs) == len(set(runs)) == 60 - kept
    assert tables(tmp_path / "out") == tables(straight)


@pytest.mark.slow
def test_so_it_is_on_dask_with_a_worker_lost(straight, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        there = ("--scheduler", cluster.scheduler_address, "--out", tmp_path)
        with start(*WHOLE, *there, "--seeds", 10, cwd=tmp_path) as sweep:
            eventually(lambda: jobs_done(tmp_path) >= 3)
            sweep.send_signal(signal.SIGINT)
        assert sweep.returncode == 1
        (victim, other), kept = client.run(os.getpid).values(), jobs_done(tmp_path)
        with start(*WHOLE, *there, cwd=tmp_path) as sweep:
            eventually(lambda: jobs_done(tmp_path) > kept)
            os.kill(victim, signal.SIGKILL)
            assert jobs_done(tmp_path) < 60
        assert (sweep.returncode, list(filter(is_alive, descendants(other)))) == (0, [])
    assert (tables(tmp_path), jobs_done(tmp_path)) == (tables(straight), 60)


@pytest.mark.slow
def test_a_worker_that_something_kills_costs_only_time(straight, tmp_path):
    with start(*WHOLE, "--workers", 1, "--out", tmp_path, cwd=tmp_path) as sweep:
        eventually(lambda: jobs_done(tmp_path))
        os.kill(descendants(sweep.pid)[0], signal.SIGKILL)
    assert (sweep.returncode, tables(tmp_path)) == (0, tables(straight))


@pytest.mark.slow
def test_trials_that_raise_crash_or_hang_are_kept_as_failures(tmp_path):
    words = ("sweep", "--import", SWEPT, "--experiment", "trouble", "--seeds", 1, "--json")
    words += ("--vary", "kind=none,raise,crash,hang,nan", "--timeout", "3s")
    done = failing(*words, cwd=tmp_path)
    rows = json.loads(done.stdout)["items"]
    assert [(row["failed"], row["no_number"]) for row in rows] == [(0, 0), *[(1, 0)] * 3, (0, 1)]
    for says in ("at kind=raise", "KeyError", "SIGSEGV", "ended after 3 s", "3 trials failed, and"):
        assert says in done.stderr
    mended = {"cwd": tmp_path, "env": os.environ | {"MENDED": "yes"}}
    longer = json.loads(failing(*words, "--timeout", "1min", **mended).stdout)["items"]
    assert [row["score"] for row in longer] == [1, None, None, 2, None]
    assert [row["score"] for row in cli_json(*words, "--retry", **mended)["items"]] == [
        1,
        2,
        2,
        2,
        None,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("where", [(), ("--full-trials",)], ids=["fast", "whole"])
def test_results_from_other_code_or_other_data_are_never_mixed_in(where, tmp_path):
    home = tmp_path / "project"
    (home / "more").mkdir(parents=True)
    source = shutil.copy(SWEPT, home / "mine.py")
    (home / "n1.txt").write_text("1")
    (home / "a.num").write_text("0")
    words = ("sweep", "--import", "mine.py", "--experiment", "reader", "--receivers", 1, *where)

    def totals(seeds, cwd=home):
        said = cli(*words, "--seeds", seeds, "--workers", 1, "--plot", "total", cwd=cwd).stderr
        cause = said.partition("afresh, because ")[2].partition(" has changed")[0]
        return [int(row["total"]) for row in table(cwd / "sweep-results/trials.csv")], cause

    assert totals(1) == ([1], "")
    copy = shutil.copytree(home, tmp_path / "copy")
    (copy / "n1.txt").write_text("2")
    assert totals(2, copy) == ([2, 2], str(copy / "n1.txt"))
    assert [row["total"] for row in table(copy / "sweep-results/earlier-1/trials.csv")] == ["1"]
    if where:
        return
    (home / "n1.txt").write_text("1")
    (home / "notes.md").write_text("Neither this nor a file's time is data.")
    assert totals(2) == ([1, 1], "")
    (home / "more/one").touch()
    assert totals(1) == ([2], str(home / "more"))
    (home / "b.num").write_text("10")
    assert totals(1) == ([12], str(home / "*.num"))
    (home / "maybe").write_text("100")
    assert "newer than earlier trials" in cli(*words, "--seeds", 2, cwd=home, code=1).stderr
    assert totals(1) == ([112], str(home / "maybe"))
    source.write_text(source.read_text().replace("+ extra", "- extra"))
    assert totals(1) == ([-110], "the imported code")


@pytest.mark.slow
def test_a_dry_run_writes_nothing_and_says_how_long(tmp_path):
    said = cli(*WHOLE, "--dry-run", cwd=tmp_path).stdout
    assert said.startswith("60 of 60 trials are missing. That will take about")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_one_file_runs_on_the_fast_lab_and_on_plutos_and_beside_draws_both(tmp_path):
    shutil.copy(SWEPT, tmp_path / "mine.py")
    (tmp_path / "study.yaml").write_text(
        "imports: mine.py\nexperiment: repeat\ntx_gain_db: [-27, -24]\nvary: {repeats: [1, 2]}\n"
        "set: {bits: 200}\nseeds: 2\n"
    )
    lab = board_lab(PLUTO, [PLUTO], {"n1": {"snr_db": 25}}) | {"imports": ["mine.py"]}
    with Service(tmp_path, lab, "--emulate") as service:
        there = ("sweep", "study.yaml", "--url", service.url, "--out", "bench")
        said = cli(*there, "--vary", "repeats=1,0", cwd=tmp_path, code=2).stderr
        assert "at repeats=0, tx_gain_db=-27: repeat refuses its options" in said
        assert service.client.trials() == []
        bench = cli_json(*there, cwd=tmp_path)["items"]
        assert cli_json(*there, cwd=tmp_path)["items"] == bench
        assert len(service.client.trials(label="sweep bench")) == 8
    fast = cli_json("sweep", "study.yaml", "--simulate", "--out", "fast", cwd=tmp_path)["items"]
    assert [(rows[0]["radios"], rows[0]["path"]) for rows in (bench, fast)] == [
        ("emulated", "trials"),
        ("simulated", "fast"),
    ]
    # Each mean is of 400 bits, so a difference has a standard error of at most 0.025.
    assert [row["ber"] for row in bench] == pytest.approx([row["ber"] for row in fast], abs=0.075)
    assert bench[0]["ber"] > bench[-1]["ber"]
    cli("sweep", "--redraw", "--out", "fast", "--beside", "bench", cwd=tmp_path)
    svg = (tmp_path / "fast/ber.svg").read_text()
    assert all(words in svg for words in ("TX gain", ">repeats = 2<", "2, emulated boards"))
    assert (
        "radios differs"
        in cli(*there[:2], "--emulate", "--out", "fast", cwd=tmp_path, code=2).stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize("through", ["directly", "a service"])
def test_a_trial_that_hangs_on_a_whole_lab_is_ended_and_the_next_one_runs(through, tmp_path):
    words = ("sweep", "--import", SWEPT, "--experiment", "trouble", "--seeds", 1, "--json")
    words += ("--vary", "kind=hang,none", "--timeout", 15 if through == "directly" else 5)
    if through == "directly":
        write_lab(tmp_path, board_lab({"driver": "sim"}, [PLUTO]))
        done = failing(*words, "--emulate", cwd=tmp_path)
    else:
        with Service(tmp_path, sim_lab(1), "--import", SWEPT) as service:
            done = failing(*words, "--url", service.url, cwd=tmp_path)
    assert [row["score"] for row in json.loads(done.stdout)["items"]] == [None, 1]
    assert "raise --timeout" in done.stderr
