"""A whole sweep: choose where it runs, run it, and write its table and plots."""

import os
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from typing import Any

from basestation.csvtext import csv_rows
from basestation.sweep import grid, measure
from basestation.sweep.grid import Point, Sweep
from basestation.sweep.journal import Journal
from basestation.sweep.pools import dask_pool, local_pool
from basestation.sweep.runner import run_sweep
from basestation.sweep.site import RunTrial, Site
from basestation.sweep.table import make_row, unsent_warning
from testbed.errors import InputError
from testbed.plugins import identity, imports
from testbed.rounds.plan import software_versions
from testbed.runtime.files import write_atomically
from testbed.runtime.process import usable_cores
from testbed.study.counts import Counts


def complete(sweep: Sweep, site: Site) -> Sweep:
    """Fill in what was left out, and refuse what these radios cannot do."""
    simulated = not site.open
    values = sweep.model_dump()
    if not sweep.axes:
        values |= grid.STANDARD if simulated else grid.STANDARD_ON_RADIOS
    if simulated:
        return Sweep.model_validate(values | {"air": sweep.air or site.air})
    nodes = site.headroom_db
    values |= {"air": None, "full_trials": True, "receivers": sweep.receivers or len(nodes)}
    if impossible := [name for name in grid.SIMULATED_ONLY if name in sweep.axes]:
        raise InputError(
            f"{impossible[0]} cannot be set on boards. Sweep tx_gain_db, or add --simulate."
        )
    if max(sweep.receivers, default=0) > len(nodes):
        raise InputError(f"the lab has only {len(nodes)} nodes. Sweep no more receivers than that.")
    for name, headroom_db in nodes.items():
        if max(sweep.tx_gain_db, default=0) > headroom_db:
            raise InputError(f"that TX gain is past {name}'s limit. Raise its max_tx_gain_db.")
    return Sweep.model_validate(values)


def what_is_used(sweep: Sweep, site: Site, source: str) -> str:
    """What this completed sweep takes from the lab in `source`, and what it does not."""
    nodes, kind = len(site.headroom_db), "radios" if site.radios == "simulated" else "boards"
    if site.open:
        return f"On the {site.radios} {kind} of {source}, with its gains and its air."
    usual, axes = Point(), sweep.axes
    unswept = [f"{usual.receivers} receivers"] * ("receivers" not in axes)
    unswept += [f"an SNR of {usual.snr_db:g} dB"] * ("snr_db" not in axes)
    taken = "only `air`" if sweep.air == site.air else "no setting"
    return (
        f"The sweep simulates nodes of its own{': ' * bool(unswept)}{' and '.join(unswept)}. "
        f"It takes {taken} from {source}, and not its {nodes} nodes, their gains or `sim`."
    )


def conduct(
    sweep: Sweep,
    points: list[Point],
    site: Site,
    folder: Path,
    on_point: Callable[[], None],
    say: Callable[[str], None],
    scheduler: str | None = None,
    workers: int | None = None,
) -> list[dict[str, Any]]:
    """Returns the rows of results.csv."""
    if scheduler and site.open:
        raise InputError(
            "boards cannot be swept on a cluster. Drop --scheduler, or add --simulate."
        )
    context = {"radios": site.radios} | site.settings.model_dump()
    if not site.open:
        context |= {"radios": "simulated", "lab": None, "versions": software_versions()}
    journal = Journal.open(folder, sweep, points, context, say)
    if not site.open:
        pool = dask_pool(scheduler, say) if scheduler else local_pool(workers or usable_cores())
        with pool as (submit, count):
            simulate = partial(
                measure.simulate_with, identity.whole_code(), imports.loaded(), sweep
            )
            run_sweep(sweep, points, journal, partial(submit, simulate), count, on_point)
    else:
        with site.open() as run:
            on_nodes = partial(_on_nodes, run, list(site.headroom_db), sweep)
            run_sweep(sweep, points, journal, on_nodes, 1, on_point)
    return report(journal, say)


def report(journal: Journal, say: Callable[[str], None]) -> list[dict[str, Any]]:
    """Write the table and the plots of what has been measured, and return the table's rows."""
    sweep, folder = journal.sweep, journal.folder
    rows = [make_row(journal, place) for place in sorted(journal.chunks)]
    if not rows:
        raise InputError(f"{folder} has no counts yet. Run the sweep first.")
    if warning := unsent_warning(rows):
        say(warning)
    write_atomically(
        folder / "results.csv", csv_rows([rows[0], *(r.values() for r in rows)]).encode()
    )
    _draw(sweep, rows, folder / "errors")
    return rows


def _draw(sweep: Sweep, rows: list[dict[str, Any]], stem: Path) -> None:
    """Matplotlib reads the user's settings when it is imported, and fails on some."""
    os.environ.pop("MPLBACKEND", None)
    os.environ["MATPLOTLIBRC"] = os.devnull
    from matplotlib import style

    from basestation.sweep.plot import draw

    with style.context("default"):
        draw(sweep, rows, stem)


def _on_nodes(
    run: RunTrial, names: list[str], sweep: Sweep, point: Point, number: int
) -> Future[Counts]:
    done: Future[Counts] = Future()
    done.set_result(measure.run_trial(run, names, sweep, point, number, point.tx_gain_db))
    return done
