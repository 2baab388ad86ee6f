"""What works on Windows, and what says that it needs Linux."""

import csv
import json
import shutil

import numpy as np
import pytest

from tests.support.labs import ROOT, cli_json, cli_lines, sim_lab
from tests.support.service import Service
from tests.testbed.recording.test_sniff import air, frame_of, save
from tests.windows.wine import AGENT, PYTHON, TESTBED

COINS = '''
import testbed

@testbed.register_experiment("coins")
class Coins:
    """Tosses, every 5 µs."""

    def __init__(self, rounds: int = 5, fails: bool = False):
        self.rounds, self.fails = rounds, fails

    def answer(self, frame):
        return testbed.Reply() if frame.rng.random() < 0.5 else None

    def run(self, air):
        print("λ → µ")
        if self.fails:
            air.round(b"", "many")
        heads = sum(len(c.acknowledged) for c in air.rounds([b"toss"] * self.rounds))
        return {"heads": heads, "unit": "λ/µs"}
'''
EITHER_NUMPY = pytest.mark.parametrize("numpy", [2, 1])


@pytest.fixture
def windows(windows, request):
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("numpy") == 1:
        windows.use_numpy_1()
    windows.write("coins.py", COINS)
    return windows


def acknowledged(trial):
    return [frame["acknowledged"] for frame in trial["frames"]]


@EITHER_NUMPY
def test_simulate_runs_on_compiled_kernels_that_are_kept(windows, numpy):
    script = """
import numpy, testbed
from testbed.runtime.jit import why_not_compiled
print(numpy.array(1).itemsize, why_not_compiled())
print(testbed.simulate(None, frames=10, seed=2**53 - 1).summary.delivered)
print(testbed.simulate(None, frames=3, seed=1, nodes=100).summary.delivered)
print(testbed.simulate(None, frames=10, seed=1, coherent=True).summary.delivered)
"""
    assert windows.python(script) == [f"{4 * numpy} None", "70", "300", "70"]
    assert windows.run(PYTHON, "script.py")[1] == ""


@EITHER_NUMPY
def test_a_fast_trial_is_as_on_linux_and_its_recording_decodes(windows, numpy):
    words = ("run", "--fast", "--frames", 20, "--seed", 1, "--reply-probability", 0.5)
    trial, on_linux = windows.json(*words, "--save", "saved"), cli_json(*words, cwd=windows.folder)
    assert acknowledged(trial) == acknowledged(on_linux)
    assert trial["versions"]["code"] == on_linux["versions"]["code"]
    meta, data = sorted((windows.folder / "saved").iterdir(), reverse=True)
    assert (meta.suffix, data.suffix) == (".sigmf-meta", ".sigmf-data")
    assert b"\r" not in meta.read_bytes()
    decoded = [line["acknowledged"] for line in windows.lines("decode", f"saved\\{meta.name}")]
    assert list(map(len, decoded)) == list(map(len, acknowledged(trial)))
    assert decoded == [line["acknowledged"] for line in cli_lines("decode", meta)]


def test_a_users_experiment_may_print_and_return_any_character(windows):
    words = ("run", "--fast", "--import", "coins.py", "--experiment", "coins", "--seed", 1)
    printed, said = windows.testbed(*words, "--json", "--save", "saved")
    assert json.loads(printed)["outcome"] == cli_json(*words, cwd=windows.folder)["outcome"]
    assert "λ → µ" in said
    assert "Outcome" in windows.testbed(*words)[0]


def test_an_experiment_recorded_on_linux_is_replayed(windows):
    windows.use_numpy_1()
    words = ("run", "--fast", "--import", "coins.py", "--experiment", "coins", "--save", "saved")
    live = cli_json(*words, cwd=windows.folder)
    again = windows.json("replay", "saved", "--import", "coins.py")
    assert (again["outcome"], again["frames"]) == (live["outcome"], live["frames"])


def test_a_users_mistake_shows_only_their_own_lines(windows):
    windows.write("coins.py", COINS.replace('air.round(b"", "many")', "1 / 0"))
    words = ("run", "--fast", "--import", "coins.py", "--experiment", "coins", "--set", "fails=1")
    _, said = windows.run(TESTBED, *words, code=1)
    assert "ZeroDivisionError" in said
    assert [line.count("coins.py") for line in said.splitlines() if 'File "' in line] == [1]


def test_a_labs_file_from_notepad_is_read(windows):
    windows.write("hardware.yaml", "# 5 µs\nnodes:\n  λ:\n  beta:\n")
    assert acknowledged(windows.json("run", "--fast", "--frames", 1)) == [["λ", "beta"]]
    assert "λ" in windows.testbed("check")[0]


@EITHER_NUMPY
def test_send_and_relay(windows, numpy):
    windows.write("hardware.yaml", "nodes:\n  alpha:\n  aux:\n")
    content = bytes(range(256)) * 8
    (windows.folder / "µ.bin").write_bytes(content)
    assert windows.json("send", "µ.bin", "--fast", "--out", "got", "--save", "a")["state"] == "done"
    for node in ("alpha", "_aux"):
        assert (windows.folder / "got" / node / "µ.bin").read_bytes() == content
    assert windows.json("relay", "--fast", "--bits", 2000, "--save", "b")["state"] == "done"


@EITHER_NUMPY
def test_sniff_and_decode_read_as_on_linux(windows, numpy, rng):
    samples = air(rng, 2.4e6, 300e3, ppm=10)[0]
    for name, kind in (("air.cu8", "u1"), ("air.wav", "<i2")):
        save(windows.folder / name, samples, kind)
        (line,) = windows.lines("sniff", name, "--sample-rate", "2.4M", "--symbol-rate", "250k")
        assert line["payload"] == frame_of(64).payload.hex()
        assert line["cfo_hz"] == pytest.approx(309_150, abs=20)
    captures = shutil.copytree(
        ROOT / "tests/releases/0.1.0/testbed-data/captures", windows.folder / "c"
    )
    archive = shutil.make_archive(windows.folder / "a", "gztar", captures)
    shutil.move(archive, windows.folder / "old.sigmf.gz")
    ours, on_linux = windows.lines("decode", "old.sigmf.gz"), cli_lines("decode", captures)
    assert [line["acknowledged"] for line in ours] == [line["acknowledged"] for line in on_linux]


def test_samples_are_found_beyond_what_32_bits_count(windows):
    with (windows.folder / "long.cs8").open("wb") as file:
        file.seek(5_000_000_000)  # The gap takes no room on the disk.
        file.write(bytes([64, 32]))
    script = """
from testbed.recording.frames import _dc
from testbed.recording.reader import open_recording
with open_recording("long.cs8") as recording:
    starts, read = [], recording.read
    recording.read = lambda start, count: starts.append(start) or read(start, count)
    _dc(recording)
    print(min(starts), max(starts) > 2**31, read(2_500_000_000, 1)[0])
"""
    windows.use_numpy_1()
    assert windows.python(script) == ["0 True (0.5+0.25j)"]


def test_a_reader_that_leaves_early_causes_no_complaint(windows):
    with windows.start(TESTBED, "codebook", "--code", "walsh", "--receivers", 500) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 1)


def test_in_a_console_ctrl_c_keeps_the_rounds_so_far(windows):
    words = ("run", "--fast", "--frames", 100_000, "--save", "saved")
    code, shown = windows.in_console(TESTBED, *words, ctrl_c_after=r"[1-9]\d+/100000")
    assert (code, "cancelled" in shown, "Traceback" in shown) == (1, True, False), shown
    assert "â" not in shown  # With which UTF-8 for a bar or a rule begins, if it is misread.
    assert list((windows.folder / "saved").glob("*.sigmf-meta"))


def test_python_dash_m_is_not_misled_by_the_working_folder(windows):
    windows.write("typer.py", "raise SystemExit('a decoy was loaded')")
    assert windows.run(PYTHON, "-m", "basestation", "--version")[0][0].isdigit()


@pytest.mark.parametrize(
    "command",
    ["run", "send coins.py", "relay", "serve", "doctor", "deploy", "nodes", "logs alpha", "stop"],
)
def test_what_needs_linux_says_so_in_one_line(windows, command):
    printed, said = windows.testbed(*command.split(), code=1)
    assert (printed, said.count("\n"), "WSL" in said) == ("", 1, True), said
    assert [path.name for path in windows.folder.iterdir()] == ["coins.py"]


def test_so_do_an_agent_and_local_lab(windows):
    assert "WSL" in windows.run(AGENT, "--credentials", "-", code=1)[1]
    script = """
from basestation.client import local_lab
from testbed.errors import TestbedError
try:
    local_lab().__enter__()
except TestbedError as error:
    print(error)
"""
    (line,) = windows.python(script)
    assert "WSL" in line


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    (folder / "coins.py").write_text(COINS)
    with Service(folder, sim_lab(2), "--import", "coins.py") as service:
        yield ("--url", service.url)


def test_trials_on_a_linux_service(windows, url):
    trial = windows.json("run", *url, "--frames", 5, "--save", "saved")
    assert acknowledged(trial) == [["n1", "n2"]] * 5
    assert len(windows.lines("decode", "saved")) == 5
    assert windows.json("run", *url, "--experiment", "coins")["outcome"]["unit"] == "λ/µs"
    assert windows.json("run", *url, "--fast", "--frames", 5)["summary"]["delivered"] == 10
    assert windows.json("send", "coins.py", *url)["state"] == "done"
    assert windows.json("relay", *url, "--bits", 2000)["state"] == "done"


def test_a_services_history(windows, url):
    first = windows.json("run", *url, "--frames", 3)["id"]
    assert windows.json("trials", "label", first, "5 µs, λ", *url)["label"] == "5 µs, λ"
    assert "5 µs, λ" in windows.testbed("trials", "list", *url)[0]
    assert "5 µs, λ" in windows.testbed("trials", "show", first, *url)[0]
    second = windows.json("trials", "rerun", first, *url)["id"]
    for name in ("both.csv", "both.npz", "both.mat"):
        assert windows.json("trials", "export", first, second, "--out", name, *url)["rows"] == 12
    with (windows.folder / "both.csv").open(encoding="utf-8", newline="") as file:
        assert len(list(csv.reader(file))) == 13
    assert set(np.load(windows.folder / "both.npz")["label"]) == {"5 µs, λ"}
    assert windows.json("trials", "rm", second, *url) == {"deleted": [second]}


def test_a_lease_a_reload_and_the_python_client(windows, url):
    assert windows.json("lease", "take", "1min", *url)["until"]
    assert "holds the lab" in windows.testbed("lease", "show", *url)[0]
    assert not windows.json("lease", "release", *url)["until"]
    assert "reloaded" in windows.testbed("reload", *url)[0]
    script = """
import sys
from basestation.client import Client
with Client(sys.argv[1]) as client:
    trial = client.wait(client.start(frames=3).id)
    capture = client.capture(trial.id, ".")
    print(trial.summary.delivered, len(client.table(trial.id)), capture.suffix)
"""
    assert windows.python(script, url[1]) == ["6 6 .sigmf"]


def test_a_sweep_on_a_linux_service(windows, url):
    windows.testbed("sweep", *url, "--receivers", 2, "--rounds", 5, "--out", "swept")
    assert (windows.folder / "swept/results.csv").exists()
