"""Run a request from the command line: progress, Ctrl-C, and the result."""

import gc
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from basestation.cli import options as o
from basestation.cli.display import progress, require_done
from basestation.cli.remote import mind_the_service
from basestation.cli.report import Report
from basestation.lab.lab import Lab
from basestation.models import RoundOptions, Trial
from testbed.config.lab import LabConfig, Mode
from testbed.fast.lab import FastLab
from testbed.rounds.plan import make_plan
from testbed.runtime import process
from testbed.trial.run import TrialRun


def run_in_foreground(
    request: RoundOptions,
    lab_in_mode: tuple[LabConfig, Mode],
    *,
    seed: int,
    data: Path,
    json: bool,
    save: Path | None,
    out: Path | None = None,
    rounds: int | None = None,
) -> Trial:
    """Print the result, and raise TestbedError unless the trial is done."""
    config, mode = lab_in_mode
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
