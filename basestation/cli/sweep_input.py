"""What a sweep's file and flags ask for: its grid, and the lab that it is for."""

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from basestation.cli import options as o
from basestation.cli.flags import SWEEP_SPELLINGS, settings_of, spelt
from basestation.cli.follow import run_to_end
from basestation.cli.remote import Remote, mind_the_service
from basestation.models import RoundOptions, Trial
from basestation.sweep.acks import runs_trials
from basestation.sweep.arrange import SIMULATED_ONLY
from basestation.sweep.folder import SETTINGS
from basestation.sweep.grid import AXES, Sweep, full_name, plain_name, short_name
from basestation.sweep.site import Service, Site
from testbed.config import document, edits
from testbed.config.abilities import Abilities
from testbed.config.loading import find_lab
from testbed.errors import InputError, TestbedError
from testbed.runtime.files import slug

_OF_THE_FIGURE = ("x", "scale", "plot", "labels")


def read_sweep(flags: dict[str, Any], flag_order: list[str]) -> Sweep:
    """The file's settings, under those flags that were given."""
    values, key_order = _from_file(flags["file"]) if flags["file"] else ({}, [])
    given = _from_flags(flags)
    if "active" in given or "reply_probability" in given:  # Either flag replaces either key.
        values |= {"active": (), "reply_probability": ()}
    for own, other in (("vary", "set"), ("set", "vary")):
        if own in values or own in given:
            kept = {k: v for k, v in values.get(own, {}).items() if k not in given.get(other, {})}
            values[own] = kept | given.get(own, {})
    named = {name: value for name, value in given.items() if name not in ("vary", "set")}
    imports = tuple(dict.fromkeys((*values.get("imports", ()), *(flags["imports"] or ()))))
    grid = _validated(values | named | {"imports": imports})
    if grid.is_of_acks and grid.plot:
        raise InputError("plot is for an experiment's numbers. Add --experiment, or leave it out.")
    if grid.x or grid.is_of_acks:
        return grid
    return grid.changed(x=_first_varied(grid, [*key_order, *flag_order]))


def redrawn(stored: Sweep, flags: dict[str, Any]) -> Sweep:
    """With what the file and the flags say of its figures."""
    values = (_from_file(flags["file"])[0] if flags["file"] else {}) | _from_flags(flags)
    changes = {name: values[name] for name in _OF_THE_FIGURE if name in values}
    return _validated(stored.model_dump(exclude_unset=True) | changes)


def _from_file(file: Path) -> tuple[dict[str, Any], list[str]]:
    """Its settings, and its keys in their order. What it names is looked for beside it."""
    keys: list[str] = []
    if (file / SETTINGS).is_file():
        raise InputError(f"{file} is a sweep's folder. Give {file / SETTINGS} --out {file}.")

    def note_keys(written: Any) -> Any:
        keys.extend(edits.section(written) if isinstance(written, dict) else ())
        return written

    found = document.load(file, Sweep, {"typed": True}, edit=note_keys)
    paths = {name: file.parent / Path(name.strip()).expanduser() for name in found.imports}
    imports = [str(p) if p.exists() or p.suffix == ".py" else n.strip() for n, p in paths.items()]
    config = found.config and str(file.parent / Path(found.config).expanduser())
    return found.model_dump(exclude_unset=True) | {"imports": imports, "config": config}, keys


def _from_flags(flags: dict[str, Any]) -> dict[str, Any]:
    given = {
        name: value for name, value in o.given(flags, Sweep).items() if value not in (False, [])
    }
    for name in given.keys() & {"vary", "set"}:
        given[name] = {plain_name(k): v for k, v in settings_of(spelt(name), given[name]).items()}
    if "config" in given:
        given["config"] = str(given["config"])
    if flags.get("coherent"):
        given["phases"] = given.get("phases", "aligned")
    if "plot" in given:
        given["plot"] = [name.strip() for word in given["plot"] for name in word.split(",")]
    return given


def _validated(values: dict[str, Any]) -> Sweep:
    try:
        return Sweep.model_validate(values)
    except ValidationError as invalid:
        keys, message = document.first_problem(invalid)
        flag = SWEEP_SPELLINGS.get(keys[0], [spelt(keys[0])])[0] if keys else ""
        flag += f" {keys[1]}" if keys[:1] in (["vary"], ["set"]) and keys[1:] else ""
        raise InputError(f"{flag}: {message}" if flag else message) from None


def _first_varied(grid: Sweep, keys: list[str]) -> str | None:
    names = [n for key in keys for n in (map(full_name, grid.vary) if key == "vary" else [key])]
    first = next((name for name in names if len(grid.axes.get(name, ())) > 1), None)
    return first and (first if short_name(first) in AXES else short_name(first))


def find_site(grid: Sweep, flags: dict[str, Any], stack: ExitStack) -> Site:
    """With the user's code loaded, where it is to run on this host."""
    if flags["url"]:
        return _at_service(grid, flags, stack.enter_context(Remote(flags["url"])))
    file = Path(grid.config) if grid.config else None
    modes = flags["simulate"], flags["emulate"], flags["real_time"]
    config, mode = o.load(file, *modes, list(grid.imports))
    abilities = Abilities.of(config, mode)
    if abilities.has_boards or (runs_trials(grid) if grid.is_of_acks else grid.full_trials):
        mind_the_service(flags["data"], abilities)
    return Site.of(config, find_lab(file), mode, flags["data"])


def _at_service(grid: Sweep, flags: dict[str, Any], remote: Remote) -> Site:
    """A sweep of ACKs that makes up its own nodes needs no radios, and is measured here."""
    o.refuse_own_lab(flags["config"], None if grid.is_of_acks else list(grid.imports))
    if grid.is_of_acks:
        o.load_code(list(grid.imports))
    label = o.checked_label(flags["label"]) or f"sweep {slug(flags['out'].resolve().name)[:100]}"
    must_be_simulated = flags["simulate"] and not grid.is_of_acks
    remote.require_radios(must_be_simulated, flags["emulate"] or flags["real_time"])
    site = Site(remote.lab().radios, remote.settings(), f"the lab at {remote.url}", False)
    makes_up_nodes = not grid.axes or any(name in grid.axes for name in SIMULATED_ONLY)
    if grid.is_of_acks and (makes_up_nodes if site.radios == "simulated" else flags["simulate"]):
        o.say("This sweep needs none of the service's radios, so it is measured on this host.")
        return site

    def run(request: RoundOptions, limit_s: float) -> Trial:
        return _run_within(remote, request.model_copy(update={"label": label}), limit_s)

    return replace(site, lends_radios=True, service=Service(remote.check, run))


def _run_within(remote: Remote, request: RoundOptions, limit_s: float) -> Trial:
    """Time in the queue does not count."""
    began_s, is_late = time.monotonic(), False

    def mind_the_time(trial: Trial) -> None:
        nonlocal began_s, is_late
        if trial.state == "queued":
            began_s = time.monotonic()
        elif not is_late and (is_late := time.monotonic() - began_s > limit_s):
            remote.cancel(trial.id)

    trial = run_to_end(remote, lambda: remote.submit(request), mind_the_time)
    if is_late and trial.state != "done":
        raise TimeoutError
    if trial.state == "cancelled":
        raise TestbedError("its trial was cancelled. Run the same command to resume the sweep.")
    return trial
