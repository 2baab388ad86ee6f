"""Run a request from the command line: progress, Ctrl-C, and the result."""

import gc
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from basestation.cli import options as o
from basestation.cli.display import progress, require_done
from basestation.cli.remote import mind_the_service
from basestation.cli.report import Report
from basestation.lab.lab import Lab
from basestation.models import RoundOptions, Trial, TrialRequest
from testbed.config.lab import BASESTATION, LabConfig, Mode
from testbed.errors import InputError
from testbed.experiments.named import EXPERIMENTS
from testbed.fast.lab import FastLab
from testbed.plugins import seeding
from testbed.rounds.plan import choose_seed, make_plan
from testbed.runtime import process
from testbed.trial.run import TrialRun


def run_in_foreground(request: RoundOptions, flags: dict[str, Any]) -> Trial:
    """Run and print a trial on the flags' lab. Raises TestbedError unless it is done."""
    seed = choose_seed(request)
    config, mode = _load(request, flags, seed)
    data, json, save, out = flags["data"], flags["json"], flags["save"], flags.get("out")
    rounds = None if flags.get("experiment") else flags.get("frames")
    plan = make_plan(request, config, seed)
    lab: Lab | FastLab
    if request.fast:
        lab = FastLab(config, request.coherent, out)
    else:
        lab = Lab(config, mode, data, plan.seed, out)
        mind_the_service(data, lab.abilities)
    trial = plan.new_trial(config, lab.abilities)
    for flag, folder in (("--save", save), ("--out", out)):
        if folder:
            o.make_folder(folder, flag)
    with Report(json) as report:
        with progress("Starting the lab", rounds) as report.bar, ExitStack() as stack:
            if isinstance(lab, Lab):
                stack.enter_context(lab).wait_for(list(plan.receivers))
            report.bar.describe("Rounds")
            recording, shows_rounds = save and save / trial.id, json or bool(save)
            run = TrialRun(
                lab,
                plan,
                trial,
                report.add,
                recording,
                on_amended=report.amend,
                wants_verdicts=shows_rounds,
            )
            with _cancelling(run):
                trial = run.run()
        if any(plan.origins):
            gc.unfreeze()
            process.flush_files()
        report.show(trial)
    if save and (save / f"{trial.id}.sigmf-meta").exists():
        print(f"Saved {save / trial.id}.sigmf-meta", file=sys.stderr)
    return require_done(trial)


def _load(request: RoundOptions, flags: dict[str, Any], seed: int) -> tuple[LabConfig, Mode]:
    """Read the lab, and run the user's files with the generators seeded."""
    if request.fast and flags["emulate"]:
        raise InputError("--fast and --emulate exclude each other. Choose one.")
    modes = flags["simulate"] or request.fast, flags["emulate"], flags["real_time"]
    seeding.seed_for_files(seed, BASESTATION)
    config, mode = o.load(flags["config"], *modes, flags["imports"], request.coherent)
    seeding.seed_for_trial(seed, BASESTATION)
    names_no_experiment = isinstance(request, TrialRequest) and flags["experiment"] is None
    if flags["imports"] and EXPERIMENTS.entries and names_no_experiment:
        first = next(iter(EXPERIMENTS.entries))
        o.say(f"This is a plain trial. For yours, add --experiment {first}.")
    return config, mode


@contextmanager
def _cancelling(run: TrialRun) -> Iterator[None]:
    """The first Ctrl-C keeps the rounds done so far. A second one stops at once."""

    def cancel(*_: object) -> None:
        run.cancel()
        process.interrupt_on_signals()
        if sys.platform != "win32":
            # A terminal that closes hangs up twice: through its shell, and by itself.
            signal.signal(signal.SIGHUP, signal.SIG_IGN)

    for number in process.stop_signals():
        signal.signal(number, cancel)
    try:
        yield
    finally:
        process.interrupt_on_signals()
        with suppress(OSError):
            run.journal.close_recording()
