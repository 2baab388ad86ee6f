"""`testbed sweep`."""

from contextlib import ExitStack, nullcontext
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from basestation.cli import options as o
from testbed import defaults
from testbed.errors import InputError, TestbedError

if TYPE_CHECKING:
    from basestation.sweep.grid import Sweep
    from basestation.sweep.site import Site


def _axis(text: str, *names: str) -> Any:
    return Option(*names, help=text, metavar="VALUES")


def sweep(
    file: Annotated[Path | None, Argument(help="A YAML file of these options. Flags win.")] = None,
    out: Annotated[Path, Option(help="For CSV, plots and settings.")] = Path("sweep-results"),
    snr_db: Annotated[
        str | None, _axis("Of the weakest. Default: 20.", "--snr", "--snr-db")
    ] = None,
    receivers: Annotated[str | None, _axis("How many. Default: 7.")] = None,
    active: Annotated[str | None, _axis("Exactly so many reply in each round.")] = None,
    reply_probability: Annotated[str | None, _axis("Or each, at random. Default: 0.5.")] = None,
    code: Annotated[str | None, _axis("Of: {codes}.")] = None,
    decoder: Annotated[str | None, _axis("Of: {decoders}.")] = None,
    ack_symbols: Annotated[str | None, _axis("Least ACK length.")] = None,
    phases: Annotated[str | None, _axis("random or aligned.")] = None,
    power_spread_db: Annotated[
        str | None, _axis("Strongest over weakest, dB.", "--power-spread")
    ] = None,
    timing_error: Annotated[str | None, _axis("The largest, in symbols.")] = None,
    ppm: Annotated[str | None, _axis("Clocks are drawn within this. Default: 25.")] = None,
    allan_deviation: Annotated[str | None, _axis("Of each oscillator, at 20 ms.")] = None,
    turnaround: Annotated[str | None, _axis("As in 20ms,80ms.")] = None,
    tx_gain_db: Annotated[str | None, _axis("dB from the nodes' stated gain.", "--tx-gain")] = None,
    rounds: Annotated[
        int | None,
        Option("--rounds", "--frames", help=f"Most a point. Default: {defaults.SWEEP_ROUNDS}."),
    ] = None,
    errors: Annotated[
        int | None, Option(help=f"Wrong rounds that end a point. Default: {defaults.SWEEP_ERRORS}.")
    ] = None,
    seed: Annotated[int | None, Option(help=f"Default: {defaults.SWEEP_SEED}.")] = None,
    false_ack_probability: Annotated[
        float | None, Option(help=f"Default: {defaults.FALSE_ACK_PROBABILITY:g}.")
    ] = None,
    full_trials: Annotated[bool, Option("--full-trials", help="Simulate whole labs.")] = False,
    workers: Annotated[int | None, Option(min=1, max=1024, help="Default: one a core.")] = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address.")] = None,
    redraw: Annotated[
        bool, Option("--redraw", help="Measure nothing: draw the counts that --out holds.")
    ] = False,
    config: o.Config = None,
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    label: Annotated[str | None, Option(help="For its trials, through a service.")] = None,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Measure error rates over a grid. VALUES is a,b,c or first:last:step. Run it again to resume.

    Example: testbed sweep --snr -10:10:2 --code collision,walsh --out results
    """
    from basestation.sweep.conduct import report
    from basestation.sweep.journal import Journal

    flags = locals() | {"full_trials": full_trials or None}
    if redraw:
        rows = report(Journal.read(out), o.say)
    else:
        with ExitStack() as stack:
            grid, site, source = _at_service(flags, stack) if url else _at_own_lab(flags)
            rows = _measure(grid, site, source, out, scheduler, workers)
    o.say(f"Wrote results.csv, errors.png, errors.svg and sweep.yaml in {out}")
    if json:
        print(dumps({"folder": str(out), "items": rows}))


def _at_own_lab(flags: dict[str, Any]) -> "tuple[Sweep, Site, str]":
    """The grid, its site, and what to call that."""
    from basestation.cli.remote import mind_the_service
    from basestation.sweep.site import Site
    from testbed.config.abilities import Abilities
    from testbed.config.lab import PACKAGED_LAB, find_lab

    named = (flags[name] for name in ("config", "simulate", "emulate", "real_time", "imports"))
    config, mode = o.load(*named)
    grid, abilities = _grid(flags["file"], flags), Abilities.of(config, mode)
    if abilities.has_boards or grid.runs_trials:
        mind_the_service(flags["data"], abilities)
    site, source = Site.of(config, mode, flags["data"]), find_lab(flags["config"])
    return grid, site, "the default lab" if source == PACKAGED_LAB else str(source)


def _at_service(flags: dict[str, Any], stack: ExitStack) -> "tuple[Sweep, Site, str]":
    """The same. A sweep that makes up its own nodes needs no radios, and is measured here."""
    from basestation.cli.follow import run_to_end
    from basestation.cli.remote import Remote
    from basestation.models import Trial, TrialRequest
    from basestation.sweep.grid import SIMULATED_ONLY
    from basestation.sweep.site import Site
    from testbed.runtime.files import slug

    o.refuse_own_lab(flags["config"], None)
    o.load_code(flags["imports"])
    grid, remote = _grid(flags["file"], flags), stack.enter_context(Remote(flags["url"]))
    label = o.checked_label(flags["label"]) or f"sweep {slug(flags['out'].resolve().name)[:100]}"
    remote.require_radios(False, flags["emulate"] or flags["real_time"])
    radios, source = remote.lab().radios, f"the lab at {remote.url}"
    makes_up_nodes = not grid.axes or any(name in grid.axes for name in SIMULATED_ONLY)
    if (radios == "simulated" and makes_up_nodes) or (radios != "simulated" and flags["simulate"]):
        o.say("This sweep needs none of the service's radios, so it is measured on this host.")
        return grid, Site(radios, remote.settings(), None), source

    def run(request: TrialRequest) -> Trial:
        labelled = request.model_copy(update={"label": label})
        return run_to_end(remote, lambda: remote.submit(labelled))

    return grid, Site(radios, remote.settings(), lambda: nullcontext(run)), source


def _grid(file: Path | None, flags: dict[str, Any]) -> "Sweep":
    """The file's settings, under those flags that were given."""
    from pydantic import ValidationError

    from basestation.sweep.grid import Sweep
    from testbed.config import document

    values = document.load(file, Sweep, {"typed": True}).model_dump() if file else {}
    if flags["active"] or flags["reply_probability"]:  # Either flag replaces either key.
        values |= {"active": (), "reply_probability": ()}
    try:
        return Sweep.model_validate(values | o.given(flags, Sweep))
    except ValidationError as invalid:
        keys, message = document.first_problem(invalid)
        flag = f"--{keys[0].removesuffix('_db').replace('_', '-')}: " if keys else ""
        raise InputError(flag + message) from None


def _measure(
    grid: "Sweep",
    site: "Site",
    source: str,
    out: Path,
    scheduler: str | None,
    workers: int | None,
) -> list[dict[str, Any]]:
    from basestation.cli.display import progress
    from basestation.sweep.conduct import complete, conduct, what_is_used

    grid = complete(grid, site)
    points = grid.points(lambda reason: o.say(f"Left out: {reason}"))
    o.make_folder(out, "--out")
    o.say(grid.describe(points))
    o.say(what_is_used(grid, site, source))
    with progress("Measuring", len(points)) as bar:
        try:
            return conduct(grid, points, site, out, bar.advance, o.say, scheduler, workers)
        except KeyboardInterrupt:
            raise TestbedError("interrupted. Run the same command to resume.") from None
