"""A result leads with what matters, and blames what is to blame."""

import json
import os
import pty
import signal
import subprocess

from tests.support.labs import TESTBED, bring_up, cli, run_trial, sim_lab, write_lab

YES_MAN = """
import testbed

@testbed.register_decoder("yes")
class Yes:
    def __init__(self, book):
        self.everyone = range(1, book.receivers + 1)
    def decode(self, window):
        return testbed.Verdict(self.everyone)
"""


def test_a_send_that_the_nodes_deny_fails_and_says_who_lacks_the_file(tmp_path):
    write_lab(tmp_path, sim_lab(2))
    (tmp_path / "yes.py").write_text(YES_MAN)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/n2").touch()  # Where its folder should be.
    flags = ("--import", "yes.py", "--decoder", "yes", "--out", "out", "--json")
    done = cli("send", "yes.py", *flags, cwd=tmp_path, code=1)
    trial = json.loads(done.stdout)
    outcome = trial["outcome"]
    assert (trial["state"], outcome["delivered"], outcome["refuted"]) == ("failed", ["n1"], ["n2"])
    assert "n2 did not get the file" in done.stderr
    assert "could not write the file" in trial["notes"][1]


def test_a_closed_terminal_cancels_the_trial_and_keeps_its_rounds(tmp_path):
    write_lab(tmp_path, sim_lab(1))
    ours, theirs = pty.openpty()
    command, env = (
        [*TESTBED, "run", "--frames", "1000000", "--json"],
        os.environ | {"TERM": "xterm"},
    )
    command = ["env", "--default-signal=HUP", *command]  # The tests may be run under nohup.
    with (
        (tmp_path / "out.json").open("w") as out,
        subprocess.Popen(command, cwd=tmp_path, stdout=out, stderr=theirs, env=env) as run,
    ):
        os.close(theirs)
        shown = b""
        while shown.count(b"Rounds") < 10:
            shown += os.read(ours, 4096)
        os.close(ours)
        run.send_signal(signal.SIGHUP)
    trial = json.loads((tmp_path / "out.json").read_text())
    assert (trial["state"], len(trial["frames"])) == ("cancelled", trial["summary"]["frames"])
    assert trial["frames"]


def test_unaligned_phases_are_blamed_and_not_the_gain():
    with bring_up(sim_lab(5)) as lab:
        trial, _ = run_trial(lab, frames=20, decoder="majority", reply_probability=0.5)
    assert trial.notes[0].startswith("The majority decoder needs aligned ACKs")
    assert (trial.summary.missed_acks > 0, "gain" in str(trial.notes)) == (True, False)
