"""`testbed replay`, which prints what `testbed run` does."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from basestation.cli import options as o
from basestation.cli.flags import settings_of


def replay(
    recording: Annotated[Path, Argument(help="A service's archive, or what --save wrote.")],
    experiment: Annotated[
        str | None, Option(help="Loaded: {experiments}. Default: as recorded.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="An option, in place of the recorded one."),
    ] = None,
    decoder: Annotated[str | None, Option(help="One of: {decoders}. Default: as recorded.")] = None,
    imports: o.Imports = None,
    config: o.ImportsOfLab = None,
    json: o.Json = False,
) -> None:
    """Run an experiment's `run` again, on recorded collisions and reports.

    Example: testbed replay captures/trial.sigmf --import auction.py
    """
    from basestation.cli.display import progress, require_done
    from basestation.cli.report import Report
    from testbed.config.lab import BASESTATION
    from testbed.experiments.named import EXPERIMENTS, Options
    from testbed.playback.run import Replay
    from testbed.playback.tape import open_tape
    from testbed.plugins import seeding

    options = Options({}, settings_of("--set", settings or []))
    with open_tape(recording) as tape, Report(json) as report:
        recorded = tape.head.trial
        seeding.seed_for_files(recorded.seed, BASESTATION)
        o.load_code(imports, config)
        named = EXPERIMENTS.find(experiment or str(tape.request.experiment))
        seeding.seed_for_trial(recorded.seed, BASESTATION)
        again = Replay(tape, named, options, decoder, report.add, report.amend)
        with progress(f"Replaying trial {recorded.id}", len(tape.asked)) as report.bar:
            trial = again.run()
        report.show(trial)
    require_done(trial)
