"""`testbed sweep`. Each key of a sweep file has a flag, which flags.py makes from the model."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from basestation.cli import options as o
from testbed.errors import InputError, TestbedError
from testbed.prose import listed, plural

if TYPE_CHECKING:
    from basestation.sweep.conduct import Conductor
    from basestation.sweep.grid import Sweep
    from basestation.sweep.journal import Journal
    from basestation.sweep.picture import Row

_MOST_ROWS = 40


def sweep(
    context: Context,
    file: Annotated[Path | None, Argument(help="A YAML file of these options. Flags win.")] = None,
    out: Annotated[Path, Option(help="For CSV, plots and settings.")] = Path("sweep-results"),
    workers: Annotated[int | None, Option(min=1, max=1024, help="Default: one a core.")] = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address.")] = None,
    coherent: Annotated[bool, Option("--coherent", help="Short for --phases aligned.")] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Say what is missing, and how long it will take.")
    ] = False,
    retry: Annotated[bool, Option("--retry", help="Run the trials that failed again.")] = False,
    redraw: Annotated[
        bool, Option("--redraw", help="Measure nothing: draw the results that --out holds.")
    ] = False,
    beside: Annotated[
        Path | None, Option(metavar="DIR", help="Draw that sweep's points over this one's curves.")
    ] = None,
    config: o.Config = None,
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    label: Annotated[str | None, Option(help="For its trials, through a service.")] = None,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
    **of_the_grid: Any,
) -> None:
    """Measure an experiment, or the ACKs' error rates, over a grid, and draw the figure.

    VALUES is a,b,c or first:last:step. Run it again to resume, or with more seeds or values.

    Example: testbed sweep --import irsa.py --experiment irsa --vary load=0.1:1:0.1 --receivers 200

    Example: testbed sweep --snr -10:10:2 --code collision,walsh --out results
    """
    flags = locals() | of_the_grid
    from basestation.cli import sweep_input
    from basestation.sweep.conduct import Conditions, Conductor
    from basestation.sweep.journal import Journal

    if redraw and (dry_run or retry):
        raise InputError("--redraw measures nothing. Leave it out, or --dry-run and --retry.")
    other = Journal.read(beside) if beside else None
    if redraw:
        journal = Journal.read(out)
        journal.sweep = sweep_input.redrawn(journal.sweep, flags)
        _require_alike(journal.sweep, other)
        return _report(journal, other, json)
    grid = sweep_input.read_sweep(flags, list(context.params))
    _require_alike(grid, other)
    with ExitStack() as stack:
        site = sweep_input.find_site(grid, flags, stack)
        conductor = Conductor(grid, site, Conditions(out, o.say, scheduler, workers, retry))
        o.say(conductor.study.describe())
        if dry_run:
            return _forecast(conductor, "chunk" if grid.is_of_acks else "trial", json)
        o.make_folder(out, "--out")
        try:
            journal = conductor.run(_counting)
        except KeyboardInterrupt:
            raise TestbedError("interrupted. Run the same command to resume.") from None
    return _report(journal, other, json)


def _require_alike(grid: "Sweep", other: "Journal | None") -> None:
    if other and other.sweep.is_of_acks != grid.is_of_acks:
        raise InputError(
            "--beside cannot join a sweep of ACKs and one of an experiment. Name one of this kind."
        )


@contextmanager
def _counting(missing: int) -> Iterator[Callable[[], None]]:
    from basestation.cli.display import progress

    with progress("Measuring", missing) as bar:
        yield bar.advance


def _forecast(conductor: "Conductor", job: str, json: bool) -> None:
    total, missing, seconds, is_more = conductor.forecast()
    if json:
        print(dumps({"trials": total, "missing": missing, "seconds": seconds}))
        return
    text = f"{missing} of {plural(total, job)} {'is' if missing == 1 else 'are'} missing."
    if seconds is None:
        text += " Once some have run on these radios, this can say how long they take."
    elif missing:
        text += f" That will take {'over' if is_more else 'about'} {_duration(seconds)}"
        text += ", or less where a point has enough errors." if job == "chunk" else "."
    print(text)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _report(journal: "Journal", beside: "Journal | None", json: bool) -> None:
    from basestation.sweep.folder import SETTINGS, write_report

    report, names = write_report(journal, beside)
    if json:
        print(dumps({"folder": str(journal.folder), "items": report.results}))
    elif report.brief:
        _print_points(report.brief)
    for remark in report.remarks:
        o.say(remark)
    o.say(f"Wrote {listed([*names, SETTINGS])} in {journal.folder}")
    if report.failed:
        if report.mistake:
            o.say(f"error: {report.mistake}")
        raise TestbedError(
            f"{plural(report.failed, 'trial')} failed, and the means leave them out. Mend the "
            "cause above. If it has passed by itself, add --retry."
        )
    if report.mistake:
        raise InputError(report.mistake)


def _print_points(rows: "list[Row]") -> None:
    """Of a long table, the points that lack trials come first, and then those with notes."""
    from basestation.cli.display import print_table

    troubles = ("failed", "no_number", "noted")
    columns = [name for name in rows[0] if name not in troubles or any(r[name] for r in rows)]
    shown = rows
    if len(rows) > _MOST_ROWS:
        shown = sorted(rows, key=lambda row: [-row[name] for name in troubles])[:_MOST_ROWS]
    print_table(columns, ([str(row[name]) for name in columns] for row in shown), text=0)
    if more := len(rows) - len(shown):
        print(f"results.csv has {plural(more, 'more point')}.")
