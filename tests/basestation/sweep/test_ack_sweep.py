import csv
import json
import os
import shutil
import signal
import subprocess

import pytest
from scipy.stats import binomtest
from scipy.stats.contingency import relative_risk

from basestation.sweep import worker
from basestation.sweep.acks import AckStudy, measurable
from basestation.sweep.grid import Sweep
from testbed.config import document
from testbed.config.lab import Mode
from testbed.errors import TestbedError
from testbed.study.counts import interval, limits
from tests.support.labs import (
    PLUTO,
    ROOT,
    TESTBED,
    board_lab,
    cli,
    cli_json,
    descendants,
    eventually,
    is_alive,
    refusal,
    write_lab,
)
from tests.support.sweeps import ack_counts, jobs_done, site_of, table

GRID = ("--snr", "-8:-2:2", "--code", "collision,walsh", "--rounds", "400", "--errors", "30")


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    cli("sweep", *GRID, "--out", folder, cwd=folder)
    return folder


@pytest.mark.parametrize(("count", "total"), [(0, 10), (3, 1000), (50, 100), (7, 7)])
def test_intervals_are_exact(count, total):
    assert interval(count, total) == pytest.approx(tuple(binomtest(count, total).proportion_ci()))


def test_the_limit_is_1_percent_missed_at_13_9_db_and_a_tenth_of_that_at_14_8():
    assert [limits([db], 1e-5)[1] for db in (13.9, 14.8)] == pytest.approx([0.01, 0.001], rel=0.15)


def test_it_writes_a_table_and_plots(local):
    rows = list(csv.DictReader((local / "results.csv").read_text().splitlines()))
    assert [(row["code"], float(row["snr_db"])) for row in rows[3:5]] == [
        ("collision", -2),
        ("walsh", -8),
    ]
    assert (rows[0]["rounds"], rows[3]["rounds"]) == ("100", "400")
    for row in rows:
        assert float(row["missed_ack_rate_limit"]) <= float(row["missed_ack_rate_high"])
    assert (local / "errors.png").read_bytes().startswith(b"\x89PNG")
    assert "theoretical limit" in (local / "errors.svg").read_text()


@pytest.mark.slow
def test_its_settings_repeat_it_and_no_others_may_share_its_folder(local, tmp_path):
    cli("sweep", local / "sweep.yaml", "--workers", 1, "--out", tmp_path, cwd=tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == (local / "results.csv").read_bytes()
    assert (
        "seed differs"
        in cli("sweep", *GRID, "--seed", 2, "--out", tmp_path, cwd=tmp_path, code=2).stderr
    )


@pytest.mark.slow
def test_it_resumes_after_being_killed(local, tmp_path):
    with subprocess.Popen([*TESTBED, "sweep", *GRID, "--out", tmp_path], cwd=tmp_path) as sweep:
        eventually(lambda: jobs_done(tmp_path) >= 3)
        workers = descendants(sweep.pid)
        sweep.kill()
    eventually(lambda: not any(map(is_alive, workers)))
    with (tmp_path / "progress.jsonl").open("a") as journal:
        journal.write('{"point": "3')
    cli("sweep", *GRID, "--out", tmp_path, cwd=tmp_path)
    lines = map(json.loads, (tmp_path / "progress.jsonl").read_text().splitlines()[1:])
    assert len({(line["point"], line["number"]) for line in lines}) == jobs_done(tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == (local / "results.csv").read_bytes()


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_and_survives_a_killed_worker(local, tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        command = [
            *TESTBED,
            "sweep",
            *GRID,
            "--out",
            tmp_path,
            "--scheduler",
            cluster.scheduler_address,
        ]
        with subprocess.Popen(command, cwd=tmp_path) as sweep:
            eventually(lambda: jobs_done(tmp_path))
            os.kill(victim, signal.SIGKILL)
            assert jobs_done(tmp_path) < jobs_done(local)
    assert sweep.returncode == 0
    assert (tmp_path / "results.csv").read_bytes() == (local / "results.csv").read_bytes()


@pytest.mark.criterion
@pytest.mark.parametrize(
    ("point", "factors"),
    [
        ({"snr_db": -6, "power_spread_db": 20, "timing_error": 0.3}, (3, 1.5)),
        pytest.param({"snr_db": -7}, (1.65, 1.2), marks=pytest.mark.slow),
        pytest.param({"snr_db": 10, "decoder": "majority"}, (1.9, 1.3), marks=pytest.mark.slow),
    ],
    ids=["near-far", "noise", "majority"],
)
def test_the_fast_path_agrees_with_full_trials(point, factors, target):
    """The 90 % interval of the ratio of their missed-ACK rates must be within a stated factor.

    Rates that are that factor apart then pass in 1 run of 20, and too few rounds fail. The factors
    are about four standard errors of the ratio's logarithm in the short run, and six in the full
    one. Each chunk of full trials is a new lab, with new clocks.
    """
    fast = ack_counts(target.size(10, 120), rounds=12_000, receivers=3, **point)
    whole = {"full_trials": True, "rounds": target.size(200, 4000), "receivers": 3}
    full = ack_counts(target.size(1, 16), **whole, **point)
    target.record("missed on the fast path", f"{fast.missed_acks} of {fast.replies}")
    target.record("missed in full trials", f"{full.missed_acks} of {full.replies}")
    ratio = relative_risk(full.missed_acks, full.replies, fast.missed_acks, fast.replies)
    (low, high), factor = ratio.confidence_interval(0.9), target.size(*factors)
    assert 1 / factor < low < high < factor


@pytest.mark.slow
def test_an_edit_to_a_decoder_is_measured_afresh_and_the_old_counts_are_kept(tmp_path):
    for package in ("testbed", "nodes", "basestation"):
        shutil.copytree(ROOT / package, tmp_path / package)
    flags = ("sweep", "--snr", "-8,5", "--rounds", 100, "--workers", 1)
    there = {"cwd": tmp_path, "env": os.environ | {"NUMBA_DISABLE_JIT": "1"}}
    (_, before), progress = cli_json(*flags, **there)["items"], "sweep-results/progress.jsonl"
    old = (tmp_path / progress).read_text()
    source = tmp_path / "testbed/decoders/joint.py"
    source.write_text(source.read_text().replace("fit.statistics > ", "0 * fit.statistics > "))
    done = cli(*flags, "--json", **there)
    after = json.loads(done.stdout)["items"][1]
    assert (before["missed_acks"], after["missed_acks"]) == (0, after["replies"])
    assert f"the code has changed (from {before['software']} to {after['software']})" in done.stderr
    assert done.stderr.startswith("Sweeping 2 points")
    assert "snr_db: -8, 5 (2 values)" in done.stderr
    assert (tmp_path / "sweep-results/earlier-1/progress.jsonl").read_text() == old


def test_a_worker_with_other_code_is_refused(tmp_path):
    brief = worker.Brief("a", "0123456789abcdef", (), tmp_path, False, 60, Mode.SIMULATE, None)
    with pytest.raises(TestbedError, match="other code"):
        worker.measure(brief, None)
    worker.dismiss("a")


@pytest.mark.slow
def test_another_value_on_an_axis_is_all_that_is_measured(local, tmp_path):
    folder = shutil.copytree(local, tmp_path / "more")
    cli("sweep", *GRID, "--snr", "-8:0:2", "--workers", 1, "--out", folder, cwd=tmp_path)
    assert jobs_done(folder) - jobs_done(local) == 2 * 4
    rows = table(folder / "results.csv")
    assert [row for row in rows if row["snr_db"] != "0.0"] == table(local / "results.csv")


def test_an_uncertain_round_is_a_wrong_one_on_the_fast_path():
    """Such ACKs clip the converter."""
    counts = ack_counts(receivers=2, snr_db=60, power_spread_db=15)
    assert counts.round_errors >= counts.uncertain_rounds > 40


def test_full_trials_count_the_decoders_own_false_acks():
    point = {"receivers": 5, "decoder": "majority", "phases": "aligned", "allan_deviation": 6e-9}
    counts = ack_counts(rounds=30, **point)
    assert (counts.false_acks > 0, counts.uncertain_rounds) == (True, 0)


@pytest.mark.parametrize("text", ["", "# snr_db: 3\n", "{}", "snr_db: []"])
def test_an_empty_file_is_not_the_standard_sweep(text, tmp_path):
    (tmp_path / "s.yaml").write_text(text)
    said = refusal("sweep", "s.yaml", cwd=tmp_path)
    assert ("has no values" if "[]" in text else "is empty") in said


def test_acks_that_never_left_are_not_a_perfect_score():
    counts = ack_counts(rounds=20, receivers=2, turnaround=1e-3)
    assert (counts.replies, counts.round_errors > 10, counts.unsent_acks > 10) == (0, True, True)


@pytest.mark.slow
def test_on_boards_it_sweeps_gain_and_refuses_what_cannot_be_set(tmp_path):
    write_lab(tmp_path, board_lab({"driver": "sim"}, [PLUTO], {"n1": {"snr_db": 25}}))
    rows = cli_json("sweep", "--emulate", "--tx-gain", "-20,-10", "--rounds", 30, cwd=tmp_path)[
        "items"
    ]
    assert [(row["radios"], row["snr_db"]) for row in rows] == [("emulated", None)] * 2
    assert [row["measured_snr_db"] for row in rows] == pytest.approx([5, 15], abs=1)
    for flags, says in (
        (("--tx-gain", 1), "past n1's limit"),
        (("--snr", 3), "cannot be set on boards"),
    ):
        assert says in cli("sweep", "--emulate", *flags, cwd=tmp_path, code=2).stderr
    curve = ("--snr", "0,20", "--receivers", 1, "--rounds", 100, "--out", "curve", "--workers", 1)
    cli("sweep", "--simulate", *curve, "--beside", "sweep-results", cwd=tmp_path)
    assert "emulated radios" in (tmp_path / "curve/errors.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--snr -10:0", "first:last:step"),
        ("--snr 5:0:1", "first:last:step"),
        ("--snr 0:10:0.01 --receivers 1:15:1", "Keep it to 10000"),
        ("--snr 25 --power-spread 60", "Narrow them"),
        ("--turnaround 20", "Did you mean 20 ms"),
        ("--code walsh --decoder majority", "joint"),
        ("--decoder joint,majorty", "Did you mean 'majority'"),
    ],
)
def test_bad_grids(flags, says, tmp_path):
    assert says in refusal("sweep", *flags.split(), cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_every_plot_in_the_docs_has_its_sweep_file():
    plots = sorted((ROOT / "docs/sweeps").glob("*.svg"))
    assert plots
    for plot in plots:
        points = measurable(document.load(plot.with_suffix(".yaml"), Sweep))
        assert len(plot.with_suffix(".csv").read_text().splitlines()) == len(points) + 1


def test_codes_whose_acks_differ_in_length_are_pointed_out():
    def shown(symbols):
        sweep = Sweep(code="collision,walsh", ack_symbols=symbols, snr_db="0,5")
        return AckStudy(sweep, site_of(), print).describe()

    assert "differ in symbols and in energy: collision 280, walsh 256.\n" in shown(256)
    assert "differ" not in shown(280)
