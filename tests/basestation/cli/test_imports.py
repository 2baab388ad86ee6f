"""A user's code and decoder, through every command, with no edit to the package."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from basestation.client import local_lab
from testbed.errors import InputError
from tests.support.browser import browser_page
from tests.support.labs import (
    ROOT,
    cli,
    cli_json,
    cli_lines,
    descendants,
    eventually,
    is_alive,
    sim_lab,
    write_lab,
)
from tests.support.service import Service

IDEA = ROOT / "examples/my_idea.py"
MINE = ("--import", IDEA, "--code", "shifts", "--decoder", "greedy")
AWKWARD = """
import numpy as np, testbed
from helper import WORDS
print("loading")

@testbed.register_code("crowded", max_receivers=3)
def crowded(receivers):
    return WORDS[:receivers]

@testbed.register_code("unseeded")
def unseeded(receivers):
    return np.random.default_rng().integers(2, size=(receivers, 64))

@testbed.register_decoder("first")
class First:
    def __init__(self, book):
        self.book = book
    def decode(self, window):
        print("decoding")
        return testbed.Verdict(acknowledged=[1])

@testbed.register_decoder("fragile")
class Fragile(First):
    calls = 0
    def decode(self, window):
        self.calls += 1
        return testbed.Verdict([1] * int(1 / (3 - self.calls) > 0))

@testbed.register_decoder("stillborn")
def stillborn(book):
    raise SystemExit("<b>no</b>")
"""


@pytest.fixture
def awkward(tmp_path):
    """The file has the name of a standard module, and imports another beside it."""
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/code.py").write_text(AWKWARD)
    (tmp_path / "lib/helper.py").write_text("WORDS = [[1, 1], [1, 0], [0, 1]]")
    write_lab(tmp_path, sim_lab(3, imports="lib/code.py"))
    return tmp_path


def test_run_decode_and_send(tmp_path):
    write_lab(tmp_path, sim_lab(3))
    trial = cli_json("run", *MINE, "--frames", 5, "--mute", "n2", "--save", "out", cwd=tmp_path)
    assert (trial["code"], trial["decoder"], trial["notes"]) == ("shifts", "greedy", [])
    assert (trial["summary"]["delivered"], trial["summary"]["exact"]) == (10, 5)
    assert (trial["nodes"]["n1"]["snr_db"] > 15, "imports" in trial["versions"]) == (True, True)
    lines = cli_lines("decode", "out", "--import", IDEA, cwd=tmp_path)
    assert [line["acknowledged"] for line in lines] == [[1, 3]] * 5
    assert "--import" in cli("decode", "out", cwd=tmp_path, code=2).stderr
    cli("send", IDEA, *MINE, "--out", "got", cwd=tmp_path)
    assert (tmp_path / "got/n3/my_idea.py").read_text() == IDEA.read_text()


def test_help_lists_what_is_registered():
    text = " ".join(cli("run", "--help", "--import", IDEA).stdout.split())
    assert ("16qam, shifts." in text.replace("- ", "-"), "energy, greedy." in text) == (True, True)


def test_a_script_imports_it():
    script = (
        "import testbed, my_idea; book = testbed.codebook('shifts', 9); "
        "print(my_idea.Greedy(book).decode(testbed.collide(book, [2, 9], 0, seed=1)))"
    )
    said = subprocess.check_output([sys.executable, "-B", "-c", script], cwd=IDEA.parent, text=True)
    assert said == "Verdict(acknowledged=(2, 9))\n"


@pytest.mark.slow
def test_dask_workers_are_sent_the_file_and_each_edit_of_it(tmp_path):
    from distributed import LocalCluster

    def missed(*flags):
        grid = ("--snr", -12, "--rounds", 100, "--import", "mine.py", *MINE[2:], "--json")
        done = cli("sweep", *grid, *flags, cwd=tmp_path)
        (row,) = json.loads(done.stdout)["items"]
        return row["missed_ack_rate"], done.stderr

    source = shutil.copy(IDEA, tmp_path / "mine.py")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster:
        on_dask = ("--scheduler", cluster.scheduler_address)
        assert 0 < missed(*on_dask)[0] == missed("--out", "here", "--workers", 1)[0] < 0.9
        source.write_text(source.read_text().replace("= -np.log(", "= -99 * np.log("))
        rate, said = missed(*on_dask)
    assert cli_json("sweep", "--redraw", cwd=tmp_path)["items"][0]["code"] == "shifts"
    assert (rate, "the imported code has changed" in said) == (1, True)


@pytest.mark.slow
def test_the_service_and_the_console(awkward):
    with Service(awkward, None, "--import", IDEA) as service:
        listed = service.http.get("/api/v1/lab").json()
        assert {"shifts", "crowded", "greedy"} <= {*listed["codes"], *listed["decoders"]}
        assert service.http.post("/api/v1/trials", json={"imports": ["x.py"]}).status_code == 422
        fragile, stillborn = (service.run(decoder=name) for name in ("fragile", "stillborn"))
        assert (fragile["state"], fragile["summary"]["frames"]) == ("failed", 2)
        assert "ZeroDivisionError" in fragile["error"]
        assert "return testbed.Verdict([1] * int(" in fragile["error"]
        assert (stillborn["state"], "SystemExit" in stillborn["error"]) == ("failed", True)
        unseeded = service.run(code="unseeded", frames=3)
        assert (unseeded["summary"]["exact"], "other codewords" in unseeded["notes"][0]) == (
            0,
            True,
        )
        crowded = service.run(code="crowded", decoder="first", ack_symbols=2, frames=3, mute=["n2"])
        assert (crowded["summary"]["delivered"], crowded["summary"]["missed_acks"]) == (3, 3)

        with browser_page(service.url) as (page, problems):
            page.locator("[name=code]").select_option("shifts")
            page.locator("[name=decoder]").select_option("greedy")
            page.get_by_label("Rounds").fill("6")
            page.get_by_role("button", name="Start trial").click()
            page.get_by_text("18 / 18").wait_for()
            page.locator(".grid td").first.click()
            page.get_by_text("3 of 3 acknowledged").wait_for()
            page.goto(f"{service.url}/#trials/{crowded['id']}/0")
            page.get_by_text("cannot take this code's sum apart").wait_for()
            page.goto(f"{service.url}/#trials/{stillborn['id']}")
            assert "SystemExit: <b>no</b>" in page.locator(".traceback").inner_text()
            assert problems == []


def test_a_helper_that_is_imported_late_is_tracked_and_never_mistaken_for_anothers(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "mine.py").write_text("def who():\n    import algo\n    return algo.WHO")
        (tmp_path / name / "algo.py").write_text(f"WHO = {name!r}")
    script = (
        "import sys, dataclasses, pathlib; from testbed.plugins import imports\n"
        "imports.load('a/mine.py'); (a,) = imports.loaded()\n"
        "print(*a.files, sys.modules['mine'].who())\n"
        "files = {name: pathlib.Path('b', name).read_bytes() for name in a.files}\n"
        "imports.adopt([imports.Import(a.root.with_name('b'), 'mine.py', files)])\n"
        "print(sys.modules['mine'].who())"
    )
    said = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert said.split() == ["algo.py", "mine.py", "a", "b"]


def test_commands_with_no_lab_load_the_imports_of_the_one_that_is_here(awkward):
    assert (
        cli_json("codebook", "--code", "crowded", "--receivers", 2, cwd=awkward)["receivers"] == 2
    )


def test_what_it_prints_does_not_spoil_the_json(awkward):
    assert cli_json("run", "--decoder", "first", "--frames", 1, cwd=awkward)["state"] == "done"


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("x = (\n", "mine.py:1: SyntaxError"),
        ("\nimport no_such_package", "mine.py:2: ModuleNotFoundError"),
        ("raise SystemExit", "__main__"),
        ("import testbed\ntestbed.register_code('mine')(lambda n: [[0, 1]])", "gave 1 codewords"),
        (None, "Check the path"),
    ],
)
def test_a_file_that_is_wrong_gets_one_line(text, says, tmp_path):
    if text:
        (tmp_path / "mine.py").write_text(text)
    done = cli("codebook", "--import", "mine.py", "--code", "mine", cwd=tmp_path, code=2)
    assert (says in done.stderr, len(done.stderr.splitlines())) == (True, 1)


def test_a_module_of_a_package_by_its_name(tmp_path):
    (tmp_path / "ours").mkdir()
    (tmp_path / "ours/__init__.py").touch()
    shutil.copy(IDEA, tmp_path / "ours/idea.py")
    book = cli_json("codebook", "--import", "ours.idea", "--code", "shifts", cwd=tmp_path)
    assert len(book["codewords"][0]) == 31


@pytest.mark.slow
def test_a_local_lab_says_why_it_did_not_start_and_does_not_outlive_its_script(tmp_path):
    with pytest.raises(InputError, match="absent"), local_lab(tmp_path / "absent.yaml"):
        pass
    write_lab(tmp_path, sim_lab(1))
    script = (
        "from basestation.client import local_lab\nwith local_lab(): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    env = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, env=env, **pipes) as owner:
        owner.stdout.readline()
        family = descendants(owner.pid)
        owner.kill()
    assert len(family) >= 3
    eventually(lambda: not any(map(is_alive, family)))
