"""`testbed.simulate`, as a script, a notebook or a debugger uses it."""

import gc
import json
import random
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

import testbed
from testbed.codes.named import CODES
from testbed.decoders import DECODERS
from testbed.experiments.named import EXPERIMENTS
from testbed.plugins import seeding
from tests.support.labs import PLUTO, USRP, board_lab, sim_lab, write_lab
from tests.support.marks import slow


@pytest.fixture(autouse=True)
def own_names(monkeypatch):
    for registry in (CODES, DECODERS, EXPERIMENTS):
        monkeypatch.setattr(registry, "entries", dict(registry.entries))


class Coins:
    def __init__(self, tosses: int = 20, heads: float = 0.5):
        self.tosses, self.heads = tosses, heads

    def answer(self, frame):
        return testbed.Reply() if frame.rng.random() < self.heads else None

    def run(self, air):
        for collision in air.rounds([b"toss"] * self.tosses):
            collision.record(heads=len(collision.acknowledged))
        return {"receivers": air.receivers}


def experiment(
    run=lambda air: air.round(b"").acknowledged, answer=lambda frame: testbed.Reply(), **more
):
    """A class made of those functions."""
    return type("Mine", (), {"run": staticmethod(run), "answer": staticmethod(answer), **more})


def test_an_experiment_is_a_class_or_its_registered_name():
    by_class = testbed.simulate(Coins, {"tosses": 30}, nodes=4, seed=1)
    assert "coins" not in EXPERIMENTS.entries
    testbed.register_experiment("coins")(Coins)
    by_name = testbed.simulate("Coins", {"tosses": np.int64(30)}, nodes=np.int8(4), seed=1.0)
    assert by_class.outcome == by_name.outcome == {"receivers": ["n1", "n2", "n3", "n4"]}
    assert by_class.values["heads"].tolist() == by_name.values["heads"].tolist()
    assert (by_name.summary.exact, by_name.summary.delivered) == (30, sum(by_name.values["heads"]))


def test_a_class_may_have_any_name():
    for name in ("send", "relay", "auto", "Größe", "_" + "x" * 80):
        result = testbed.simulate(type(name, (Coins,), {}), nodes=1)
        assert result.outcome == {"receivers": ["n1"]}


def test_no_experiment_is_a_plain_trial_on_the_packaged_lab():
    result = testbed.simulate(None, frames=12, mute=["beta"], seed=1)
    assert (result.summary.exact, result.outcome, result.values) == (12, None, {})
    assert [node.acknowledged for node in result.nodes.values()] == [12, 0, 12, 12, 12, 12, 12]
    assert result.nodes["delta"].snr_db == pytest.approx(20, abs=1.5)


@pytest.mark.parametrize("feedback", ["collision", "poll", "block", "nack"])
def test_a_send_reaches_lossy_nodes(feedback, rng):
    options = {"content": rng.bytes(9000), "feedback": feedback}
    result = testbed.simulate("send", options, nodes=3, sim={"frame_loss": 0.3}, seed=1)
    assert result.outcome["delivered"] == ["n1", "n2", "n3"]
    assert result.summary.frames > result.outcome["chunks"]


@pytest.mark.parametrize("coherent", [False, True])
def test_a_relay_exchanges_its_bits(coherent):
    outcome = testbed.simulate("relay", {"bits": 900}, seed=1, coherent=coherent).outcome
    assert outcome["bits_checked"] == {"alpha": 900, "beta": 900}
    assert outcome["bit_errors"] == {"alpha": 0, "beta": 0}


def test_a_setting_of_ours_does_the_same_among_the_options():
    lab = board_lab(PLUTO, [PLUTO] * 2) | {"sim": {"allan_deviation": 1e-10}}
    as_setting = testbed.simulate("relay", lab=lab, seed=1, bits=900, coherent=True)
    as_option = testbed.simulate("relay", {"bits": 900, "coherent": True, "seed": 1}, lab=lab)
    assert (as_option.summary, as_option.notes) == (as_setting.summary, as_setting.notes)


def test_a_lab_is_a_file_or_a_dict_and_may_have_boards(tmp_path):
    lab = board_lab(USRP, [PLUTO, USRP], sims={"n1": {"snr_db": 18}})
    path = write_lab(tmp_path, lab)
    first, *others = (
        testbed.simulate(None, lab=each, seed=1, frames=20) for each in (lab, path, str(path))
    )
    assert (first.summary.delivered, list(first.nodes)) == (40, ["n1", "n2"])
    assert first.nodes["n1"].snr_db == pytest.approx(18, abs=1.5)
    assert [(each.summary, each.nodes) for each in others] == [(first.summary, first.nodes)] * 2


def test_sim_overrides_the_packaged_lab_but_not_the_nodes_of_ones_own():
    def snrs_db(**lab):
        result = testbed.simulate(None, sim={"snr_db": 12}, seed=1, power_control=False, **lab)
        return [node.snr_db for node in result.nodes.values()]

    assert snrs_db() == pytest.approx([12] * 7, abs=1.5)
    lab = sim_lab([{"snr_db": 20}, {}], sim={"snr_db": 30})
    assert snrs_db(lab=lab) == pytest.approx([20, 12], abs=1.5)
    assert lab == sim_lab([{"snr_db": 20}, {}], sim={"snr_db": 30})


def test_the_folder_of_a_node_is_the_lab_files_or_else_the_working_one(tmp_path, monkeypatch):
    folders = []
    looking = experiment(setup=lambda self, node: folders.append(node.folder))
    (tmp_path / "lab").mkdir()
    write_lab(tmp_path / "lab", sim_lab(1))
    monkeypatch.chdir(tmp_path)
    testbed.simulate(looking, lab="lab/hardware.yaml")
    testbed.simulate(looking, nodes=1)
    testbed.simulate(looking, receivers=["alpha"])
    assert folders == [tmp_path / "lab", tmp_path, tmp_path]


def test_the_seed_of_a_result_repeats_it():
    first, other = (testbed.simulate(Coins, nodes=8) for _ in range(2))
    again = testbed.simulate(Coins, nodes=8, seed=first.seed)
    assert (again.summary, again.nodes) == (first.summary, first.nodes)
    assert again.values["heads"].tolist() == first.values["heads"].tolist()
    assert other.values["heads"].tolist() != first.values["heads"].tolist()


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({"experiment": "absent"}, "no experiment 'absent'"),
        ({"experiment": Coins()}, "is an object of Coins. Give its class"),
        ({"experiment": dict}, r"dict has no answer\(self, frame\)"),
        ({"experiment": ""}, "no experiment ''"),
        ({"options": {"toses": 1}}, "Did you mean 'tosses'"),
        ({"options": {"tosses": "many"}}, "valid integer"),
        ({"options": {"tosses": open}}, "cannot hold"),
        ({"options": 5}, "options is .* dict"),
        ({"antennas": 8}, "no setting 'antennas'. Give it in `sim`"),
        ({"lab": {"nodes": {"n": {"count": "2,000"}}}}, "ambiguous. Write 2000 or 2\\."),
        ({"tosses": 5}, "no setting 'tosses'.* go in `options`"),
        ({"coherant": True}, "Did you mean 'coherent'"),
        ({"frames": 5}, "for a plain trial"),
        ({"fast": False}, "always .* fast lab"),
        ({"set": {"tosses": "1"}}, "in `options`"),
        ({"seed": -1}, "seed: "),
        ({"level_db": 99}, "level_db: "),
        ({"code": "walsch"}, "Did you mean 'walsh'"),
        ({"mute": ["n9"]}, "no node 'n9'"),
        ({"nodes": 0}, "nodes is 0. Use 1 to"),
        ({"nodes": 2.5}, "nodes is 2.5"),
        ({"nodes": 2, "lab": sim_lab(2)}, "one of the two"),
        ({"lab": "absent.yaml"}, "absent.yaml"),
        ({"lab": 7}, "lab is 7. .* a count as `nodes`"),
        ({"lab": {"nodes": {}}}, "nodes"),
        ({"lab": sim_lab(1, sim=5), "sim": {"snr_db": 9}}, "sim: "),
        ({"sim": {"snr": 20}}, "Did you mean 'snr_db'"),
        ({"sim": {"snr_db": 500}, "nodes": 1}, "sim.snr_db: "),
        ({"sim": "ideal"}, "sim is .* dict"),
        ({"sim": {"snr_db": 500}}, "^with that `sim`, .*snr_db"),
        ({"experiment": "send"}, "content"),
        ({"experiment": "send", "content": "text"}, "content is bytes"),
        ({"experiment": "relay", "nodes": 1}, "between two nodes"),
        ({"experiment": None, "options": {"frames": 5}}, "options are for an experiment"),
    ],
)
def test_a_wrong_argument_is_named(arguments, says):
    with pytest.raises(testbed.InputError, match=says):
        testbed.simulate(**{"experiment": Coins} | arguments)


def test_values_have_an_item_for_each_round_that_recorded_them():
    def run(air):
        collisions = list(air.rounds([b""] * 4, 5))
        for n, collision in reversed(list(enumerate(collisions))):
            collision.record(n=n, word="ab"[: n % 2 + 1], symbols=collision.symbols, pair=(n, 0.5))
            collision.record(ragged=np.ones(n), gains=collision.gains, raw=b"\0", is_odd=n % 2 == 1)
            collision.record(maybe=n or None, huge=10**400 if n else 0.5)
        collisions[2].record(once=np.inf, n=-2)
        return np.arange(2)

    result = testbed.simulate(experiment(run), nodes=2, seed=1)
    assert {name: (each.shape, each.dtype.kind) for name, each in result.values.items()} == {
        **dict.fromkeys(["ragged", "gains", "raw", "maybe", "huge"], ((4,), "O")),
        "n": ((4,), "i"),
        "word": ((4,), "U"),
        "symbols": ((4, 5), "c"),
        "pair": ((4, 2), "f"),
        "is_odd": ((4,), "b"),
        "once": ((1,), "f"),
    }
    assert (result.values["n"].tolist(), result.summary.values["n"]) == ([0, 1, -2, 3], 0.5)
    assert (result.values["raw"][0], list(result.values["gains"][0])) == (b"\0", ["n1", "n2"])
    assert result.outcome["value"].tolist() == [0, 1]


def test_nodes_do_not_share_an_option_that_they_change():
    class Growing:
        def __init__(self, given: list[str], default: list[str] = []):  # noqa: B006
            self.lists = given, default

        def answer(self, frame):
            for each in self.lists:
                each.append(frame.node)
            return testbed.Reply(report=self.lists)

        def run(self, air):
            return {name: list(lists) for name, lists in air.round(b"").reports().items()}

    outcome = testbed.simulate(Growing, options := {"given": []}, nodes=2).outcome
    assert (outcome, options) == ({"n1": [["n1"]] * 2, "n2": [["n2"]] * 2}, {"given": []})


@pytest.mark.parametrize("kind", [KeyError, ValueError, OSError, SystemExit, KeyboardInterrupt])
@pytest.mark.parametrize("method", ["setup", "answer", "run"])
def test_an_exception_passes_out_as_it_is(method, kind):
    error = kind("mine")

    def fail(self, node):
        raise error

    with pytest.raises(kind) as raised:
        testbed.simulate(type("Failing", (Coins,), {method: fail}), nodes=2)
    assert (raised.value is error, raised.traceback[-1].name) == (True, "fail")


@pytest.mark.parametrize(
    ("reply", "says"),
    [
        ([1, 2], "Return testbed.Reply"),
        (testbed.Reply([1] * 9), "asked for 8"),
        (testbed.Reply(report=open), "cannot hold"),
    ],
)
def test_an_answer_that_cannot_be_sent_raises_and_says_whose_it_is(reply, says):
    wrong = experiment(lambda air: air.round(b"", 8), lambda frame: reply)
    with pytest.raises(testbed.InputError, match=f"the answer of Mine cannot be sent.*{says}"):
        testbed.simulate(wrong, nodes=1)


def test_a_breakpoint_in_answer_stops_there_with_the_callers_terminal(monkeypatch):
    stops = []

    def answer(frame):
        breakpoint()

    def debugger():
        stops.append((sys._getframe(1).f_locals["frame"].node, sys.stdin, sys.stdout))

    monkeypatch.setattr(sys, "breakpointhook", debugger)
    testbed.simulate(experiment(answer=answer), nodes=2)
    assert stops == [(name, sys.stdin, sys.stdout) for name in ("n1", "n2")]


WATCHED = """
import json, os, sys, threading
import testbed

seen = []
def watch(event, arguments):
    is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    kinds = ("subprocess.", "os.fork", "os.posix_spawn", "os.system", "os.mkdir", "socket.__new__")
    if is_write or event.startswith(kinds):
        seen.append([event, str(arguments[0])])

simulate = testbed.simulate
sys.addaudithook(watch)
plain = simulate(None, frames=5, seed=1).summary.delivered
sent = simulate("send", content=bytes(3000), nodes=2, seed=1).outcome["delivered"]
errors = simulate("relay", bits=500, nodes=2, seed=1).outcome["bit_errors"]
print(json.dumps([plain, sent, errors, seen, threading.active_count(), "numba" in sys.modules]))
"""


def test_without_numba_it_runs_and_starts_no_process_and_writes_no_file(tmp_path, monkeypatch):
    """With Numba, the kernels' cache would be written."""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    command = [sys.executable, "-B", "-c", WATCHED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.stderr == ""
    assert json.loads(done.stdout) == [35, ["n1", "n2"], {"n1": 0, "n2": 0}, [], 1, False]


def global_draws():
    return [random.random(), np.random.standard_normal()]  # noqa: NPY002


def test_global_generators_follow_the_seed_and_are_left_as_found():
    def seed_the_callers():
        random.seed(5)
        np.random.seed(5)  # noqa: NPY002
        global_draws()  # Normal numbers come in pairs, so one is now waiting.

    seed_the_callers()
    expected = global_draws()
    seed_the_callers()
    drawing = experiment(lambda air: global_draws())
    one, again, other = (testbed.simulate(drawing, seed=seed).outcome for seed in (1, 1, 2))
    with pytest.raises(ZeroDivisionError):
        testbed.simulate(experiment(lambda air: global_draws()[0] / 0))
    assert one == again != other
    assert global_draws() == expected


def test_a_labs_import_follows_the_seed_and_leaves_the_generators_too(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import random, testbed\n"
        "DRAWN = random.random()\n"
        "@testbed.register_experiment('mine')\n"
        "class Mine:\n"
        "    def answer(self, frame): pass\n"
        "    def run(self, air): return DRAWN\n"
    )
    write_lab(tmp_path, sim_lab(1, imports=["mine.py"]))
    script = (
        "import random, testbed; found = random.getstate()\n"
        "outcome = testbed.simulate('mine', lab='hardware.yaml', seed=1).outcome\n"
        "print(outcome['value'], found == random.getstate())"
    )
    drawn, is_as_found = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    ).split()
    with seeding.borrowed():
        seeding.seed_for_files(1, "basestation")
        assert (float(drawn), is_as_found) == (random.random(), "True")


def looking_at(*names, ack_chance):
    def answer(frame):
        return testbed.Reply(frame.rng.choice([-1, 1], 50), frame.rng.random() < ack_chance)

    def run(air):
        for collision in air.rounds([b""] * 30, 50):
            for name in names:
                getattr(collision, name)
            collision.record(symbols=collision.symbols, noise=collision.noise_power)
        last = air.round(b"", 50)
        return {"samples": last.window.samples, "gains": last.gains, "seconds": air.seconds}

    return experiment(run, answer)


@pytest.mark.parametrize("ack_chance", [0, 0.2, 1])
def test_a_seeds_numbers_do_not_depend_on_who_looks(ack_chance):
    blind, *others = (
        testbed.simulate(looking_at(*names, ack_chance=ack_chance), nodes=3, seed=1)
        for names in ([], ["acknowledged", "gains"], ["window"], ["window", "uncertain"])
    )
    for other in others:
        np.testing.assert_equal([other.values, other.outcome], [blind.values, blind.outcome])
        assert other.nodes == blind.nodes


def test_a_round_with_no_ack_is_decoded_only_if_its_verdict_is_read():
    def counts(*names, ack_chance):
        summary = testbed.simulate(looking_at(*names, ack_chance=ack_chance), seed=1).summary
        return summary.frames, summary.decoded, summary.exact

    assert counts(ack_chance=0) == counts("window", ack_chance=0) == (31, 1, 1)
    assert counts("acknowledged", ack_chance=0) == counts(ack_chance=1) == (31, 31, 31)


def test_a_users_code_and_decoder_serve_and_the_decoder_gets_every_window():
    windows = []
    testbed.register_code("one-hot", 8)(lambda receivers: np.eye(receivers, 8, dtype=int))

    @testbed.register_decoder("contrary")
    class Contrary:
        def __init__(self, book):
            self.joint, self.code = testbed.JointDecoder(book), book.code

        def decode(self, window):
            windows.append((self.code, type(window)))
            return testbed.Verdict(sorted({1, 2, 3} - set(self.joint.decode(window).acknowledged)))

    only_once = experiment(
        lambda air: [air.round(b"").acknowledged for _ in range(5)],
        lambda frame: testbed.Reply() if (frame.node, frame.sequence) == ("n2", 0) else None,
    )
    settings = {"code": "one-hot", "decoder": "contrary", "power_control": False}
    result = testbed.simulate(only_once, nodes=3, seed=1, **settings)
    assert result.outcome == {"value": [["n1", "n3"]] + [["n1", "n2", "n3"]] * 4}
    assert windows == [("one-hot", testbed.AckWindow)] * 5
    assert (result.summary.false_acks, result.summary.missed_acks) == (14, 1)


@pytest.mark.parametrize("has_ack", [False, *slow(True)])
def test_memory_stays_flat(has_ack):
    """A list with an item for each round would take 8 bytes a round, and any object far more."""
    held = []
    # Python keeps up to 4,096 names of attributes that were looked up, and NumPy makes new ones.
    clear_caches = getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache

    def run(air):
        for _ in range(2):
            for _ in range(1000):
                air.round(b"", 16).reports()
            gc.collect()
            clear_caches()
            held.append(tracemalloc.get_traced_memory()[0])

    reply = testbed.Reply(np.ones(16), has_ack, report=1)
    testbed.simulate(experiment(), nodes=2, seed=1)  # Loading the kernels is slow to trace.
    tracemalloc.start()
    try:
        testbed.simulate(experiment(run, lambda frame: reply), nodes=2, seed=1)
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 4 * 1000
