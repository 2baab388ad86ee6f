"""From what a user types to the labs and the requests of an experiment's points."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc
from scipy.stats import binomtest

import testbed
from basestation.cli.sweep_input import read_sweep
from basestation.sweep.axis import typed_axis
from basestation.sweep.folder import write_settings
from basestation.sweep.grid import Sweep
from basestation.sweep.journal import Journal
from basestation.sweep.trial_table import TrialTable
from basestation.sweep.trials import TrialStudy
from testbed.config.lab import Mode
from testbed.experiments.named import EXPERIMENTS
from tests.support.labs import PLUTO, board_lab, refusal, sim_lab, write_lab
from tests.support.sweeps import SIMULATED, SWEPT, measured, site_of


class Echo:
    def __init__(self, size=1, name="a", degrees=(1,), code: str = "", limit: float | None = 1.0):
        if size > 100:
            raise ValueError("too large")

    def answer(self, frame):
        return testbed.Reply()

    def run(self, air):
        collisions = list(air.rounds([b""] * 20))
        powers = np.mean(
            [[abs(gain) ** 2 for gain in c.gains.values()] for c in collisions], axis=0
        )
        snrs_db = 10 * np.log10(powers / np.mean([c.noise_power for c in collisions]))
        return dict(zip(air.receivers, snrs_db, strict=True))


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    for name in ("entries", "_modules", "_origins"):
        monkeypatch.setattr(EXPERIMENTS, name, {})
    testbed.register_experiment("echo")(Echo)
    runpy.run_path(SWEPT)


def study(site=None, **settings):
    return TrialStudy(Sweep(**{"experiment": "echo"} | settings), site or site_of())


def outcome(found, place=0):
    numbers = measured(found, found.points[place], 0).numbers
    return {name.removeprefix("outcome."): v for name, v in numbers.items() if "outcome" in name}


def results(found):
    journal = Journal.new(None, found.sweep, found.points, SIMULATED)
    for point in found.points:
        journal.results[point.key] = {n: measured(found, point, n) for n in range(found.most)}
    return TrialTable(journal).result_rows()


def test_bpsk_with_repetition_agrees_with_its_closed_form_at_every_point():
    """P = Q(sqrt(2 R SNR)): Proakis, Digital Communications, 5th edition, equation 4.2-37."""
    grid = {"snr_db": "-6:3:3", "vary": {"repeats": "1,2,4"}, "set": {"sim.ideal": "true"}}
    rows = results(study(experiment="repeat", receivers=1, seeds=5, **grid))
    assert len(rows) == 12
    for row in rows:
        theory = erfc(np.sqrt(row["repeats"] * 10 ** (row["snr_db"] / 10))) / 2
        assert binomtest(round(row["ber"] * 5000), 5000, theory).pvalue > 1e-3, row


@pytest.mark.slow
def test_the_intervals_of_many_sweeps_hold_the_true_mean_95_times_in_100():
    """A trial's rounds share their node's mood, so an interval over rounds would hold it less."""
    settings = {"experiment": "moody", "receivers": 1, "seeds": 5, "set": {"rounds": 10}}
    rows = [results(study(seed=seed, **settings))[0] for seed in range(300)]
    held = sum(row["silence_low"] <= 0.2 <= row["silence_high"] for row in rows)
    assert abs(held / 300 - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 300)


@pytest.mark.parametrize(
    ("typed", "values"),
    [
        ("0.1:0.4:0.1", ["0.1", "0.2", "0.3", "0.4"]),
        ("50:200:50, 7", ["50", "100", "150", "200", "7"]),
        ("1.0:2:1", ["1.0", "2.0"]),
        ("poll, a:b ,None", ["poll", "a:b", "None"]),
        ("[2,3],(8,),{'a': 1, 'b': 2}", ["[2,3]", "(8,)", "{'a': 1, 'b': 2}"]),
        ("'a,b',it's", ["a,b", "it's"]),
        ([["2", "3"], ["a", "true"], None], ["[2, 3]", "['a', True]", "None"]),
    ],
)
def test_an_axis_of_any_type(typed, values):
    assert typed_axis(typed) == values


@given(st.lists(st.lists(st.integers(), max_size=3) | st.integers(), min_size=1, max_size=5))
def test_an_axis_reads_back_as_python_writes_it(values):
    assert typed_axis(",".join(map(str, values))) == list(map(str, values))


def test_columns_have_the_values_as_they_take_effect():
    vary = {"degrees": "[2,3]", "limit": "None,1e-3", "Air.Turnaround": "20ms:40ms:20ms"}
    vary |= {"trial.coherent": "Yes", "trial.mute": "[alpha, beta]", "sim.distance": "1km"}
    assert study(vary=vary).points[1].columns == {
        "options.degrees": [2, 3],
        "options.limit": None,
        "air.turnaround": 0.04,
        "trial.coherent": True,
        "trial.mute": ["alpha", "beta"],
        "sim.distance": 1000,
    }


def test_a_point_is_known_by_what_runs_there_and_not_by_its_spelling():
    def key(**settings):
        (point,) = study(**settings).points
        return point.key

    assert key() == key(set={"size": "1"}) == key(vary={"limit": "1,1.0,1e0"}) == key(seeds=3)
    assert key(code="walsh") == key(set={"trial.code": "Walsh"}) != key(set={"code": "walsh"})
    others = [{}, {"set": {"size": 2}}, {"snr_db": 20}, {"receivers": 7}, {"phases": "aligned"}]
    others += [{"set": {"sim.jitter_deg": 2}}, {"air": {"frequency": 2e9}}, {"full_trials": True}]
    assert len({key(**each) for each in others}) == len(others)


def test_snr_is_that_of_the_replies_while_every_frame_is_heard():
    found = study(snr_db="3", power_spread_db=20, receivers=3, set={"sim.ideal": "true"})
    assert outcome(found) == pytest.approx({"n1": 3, "n2": 13, "n3": 23}, abs=0.5)


def test_without_snr_and_receivers_the_labs_own_nodes_and_links_serve(tmp_path):
    site = site_of(write_lab(tmp_path, sim_lab([{"snr_db": 19}, {}], sim={"ideal": True})))
    assert outcome(study(site)) == pytest.approx({"n1": 19, "n2": 25}, abs=0.5)
    assert outcome(study(site, snr_db=5)) == pytest.approx({"n1": 5, "n2": 5}, abs=0.5)
    swept_link = study(site, vary={"sim.snr_db": "21"})
    assert outcome(swept_link) == pytest.approx({"n1": 19, "n2": 21}, abs=0.5)
    assert "sim.snr_db leaves n1 as" in swept_link.describe()


def test_a_trial_is_that_of_simulate_with_its_seed():
    found = study(receivers=3, set={"sim.environment": "indoor"}, code="walsh", seed=7)
    seed = found.job(found.points[0], 0).seed
    direct = testbed.simulate(Echo, nodes=3, sim={"environment": "indoor"}, code="walsh", seed=seed)
    assert outcome(found) == direct.outcome


def test_our_own_experiments_have_their_fields_for_options():
    vary = {"trial.feedback": "collision,poll"}
    rows = results(study(experiment="send", vary=vary, set={"bytes": "2kB"}, seeds=1))
    assert [row["bytes"] for row in rows] == [2000, 2000]
    assert rows[0]["goodput_bps"] > rows[1]["goodput_bps"] > 0
    assert outcome(study(experiment="relay", set={"bits": 64}))["bits_checked.alpha"] == 64
    (plain,) = results(study(experiment=None, set={"frames": 3, "sim.frame_loss": 1}, seeds=1))
    assert (plain["due"], plain["delivery_rate"], plain["no_number"]) == (21, 0, 0)


@pytest.mark.parametrize(
    ("flags", "says"),
    [
        ("--vary size=1,200 --vary name=x", "at size=200, name=x: echo refuses its options: too"),
        ("--vary size=1,1.5", "at size=1.5: echo's option 'size' is '1.5', but"),
        ("--vary sise=1", "Did you mean 'size'?"),
        ("--vary snr=1", "For ours, write --snr."),
        ("--vary size=1,,2", "--vary size: has an empty value"),
        ("--vary size=0:2:20", "as in 0:20:2"),
        ("--vary size", "--vary size has no value"),
        ("--vary degrees=[1,2", "do not pair up"),
        ("--vary size=1,2 --set size=3", "size is both set and varied"),
        ("--vary lab.snr=1", "trial.FIELD, sim.KEY or air.KEY"),
        ("--vary sim.snr=1", "Did you mean 'snr_db'?"),
        ("--vary sim.frame_loss=0,2", "at sim.frame_loss=2: sim.frame_loss: 2 is outside"),
        ("--vary sim.doppler=0,5", "at sim.doppler=5: the fast lab does not model doppler"),
        ("--vary sim.call_time=1ms,2ms", "sim.call_time has no effect"),
        ("--vary sim.environment=rayleigh --full-trials", "only the fast lab has"),
        ("--vary trial.coherant=true", "Did you mean 'coherent'?"),
        ("--vary trial.seed=1,2", "a trial has no 'seed' to sweep"),
        ("--vary trial.veto=maybe", "at trial.veto=maybe: veto is neither true nor false"),
        ("--receivers 7,20 --code collision", "at receivers=20, code=collision: the collision"),
        ("--snr 3 --vary sim.snr_db=1", "snr_db sets sim.snr_db"),
        ("--rounds 10", "--rounds: is for a sweep of ACKs"),
        ("--vary size=1:100:1 --seeds 100000", "Keep it to 1000000"),
        ("--vary size=1,2 --x seize", "Did you mean 'size'?"),
        ("--timeout 0", "--timeout: 0 s is outside"),
        ("--experiment send --set bytes=40MB", "bytes: 40 MB is outside"),
        ("--experiment eco", "Did you mean 'echo'?"),
        ("--beside nowhere", "nowhere holds no sweep"),
    ],
)
def test_every_point_is_checked_before_anything_is_run(flags, says, tmp_path):
    assert says in refusal("sweep", "--experiment", "echo", *flags.split(), cwd=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "flags", "x"),
    [
        ("receivers: [1, 2]\nvary: {size: [1, 2]}", {}, "receivers"),
        ("receivers: 1\nvary: {name: a, size: [1, 2]}\nsnr_db: 1,2", {}, "size"),
        ("vary: {size: [1, 2]}", {"snr_db": "1,2"}, "size"),
        ("", {"snr_db": "1,2", "vary": ["size=1,2"]}, "snr_db"),
        ("", {"vary": ["size=1,2"], "snr_db": "1,2"}, "size"),
    ],
)
def test_x_is_the_first_axis_given_that_varies(text, flags, x, tmp_path):
    (file := tmp_path / "s.yaml").write_text(f"experiment: echo\n{text}")
    assert read_sweep({"file": file, "imports": None} | flags, list(flags)).x == x


def test_a_folders_settings_keep_its_lab_and_its_imports(tmp_path):
    lab, out = write_lab(tmp_path, sim_lab(1)), tmp_path / "out"
    write_settings(out, Sweep(experiment="echo", imports=[str(SWEPT)]), site_of(lab))
    again = read_sweep({"file": out / "sweep.yaml", "imports": None, "coherent": True}, [])
    assert [Path(name).resolve() for name in (again.config, *again.imports)] == [lab, SWEPT]
    assert again.phases == ("aligned",)
    assert "out/sweep.yaml --out out" in refusal("sweep", "out", cwd=tmp_path)


def test_an_axis_that_every_node_overrides_is_refused(tmp_path):
    site = site_of(write_lab(tmp_path, sim_lab([{"snr_db": 19}])))
    with pytest.raises(testbed.InputError, match="every node states its own"):
        study(site, vary={"sim.snr_db": "10,20"})


@pytest.mark.parametrize("settings", [{"snr_db": 3}, {"set": {"sim.snr_db": 3}}])
def test_boards_refuse_what_only_a_simulator_can_set(settings, tmp_path):
    site = site_of(write_lab(tmp_path, board_lab(PLUTO, [PLUTO])), Mode.AS_WRITTEN)
    with pytest.raises(testbed.InputError, match="cannot be set on boards"):
        study(site, **settings)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("vary:\n  size: []", "s.yaml:3: vary.size: has no values"),
        ("vary:\n  size:", "s.yaml:3: vary.size: has no values"),
        ("vary: size=1,2", "s.yaml:2: vary: must hold 'key: value' lines"),
        ("import: a.py", "Did you mean 'imports'?"),
    ],
)
def test_a_files_mistake_has_its_line(text, says, tmp_path):
    (tmp_path / "s.yaml").write_text(f"experiment: echo\n{text}")
    assert says in refusal("sweep", "s.yaml", cwd=tmp_path)
