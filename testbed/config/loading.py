"""Find a lab's file, read it, and say which of its keys have no effect."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from testbed.config import document
from testbed.config.lab import PACKAGED_LAB, LabConfig, Mode
from testbed.config.unused import Remark, Station, unused_keys
from testbed.errors import InputError
from testbed.plugins.sources import Import, find


def find_lab(path: Path | None) -> Path:
    """The file named, else ./hardware.yaml, else the packaged simulated lab."""
    here = Path("hardware.yaml")
    return path or (here if here.exists() else PACKAGED_LAB)


def load_lab(
    path: Path | None = None,
    mode: Mode = Mode.AS_WRITTEN,
    coherent: bool = False,
    edit: Callable[[Any], Any] = lambda data: data,
) -> LabConfig:
    """Read and check a hardware.yaml. For a `coherent` trial the default turnaround is shorter."""
    path = find_lab(path)
    context = {"mode": mode, "folder": path.parent, "coherent": coherent}
    return document.load(path, LabConfig, context, partial(unused_settings, mode), edit)


def lab_of(data: Any, mode: Mode, coherent: bool, folder: Path | None = None) -> LabConfig:
    """The same for a dict with the file's keys, but with no warning of its `unused_settings`."""
    context = {"mode": mode, "coherent": coherent} | ({"folder": folder} if folder else {})
    try:
        return LabConfig.model_validate(data, context=context)
    except ValidationError as invalid:
        keys, problem = document.first_problem(invalid)
        raise InputError(f"{'.'.join(keys) or 'lab'}: {problem}") from None


def unused_settings(mode: Mode, config: LabConfig) -> Iterator[Remark]:
    """The keys that have no effect where they stand, each with what to say of it."""
    stations = [
        Station(
            keys=config.keys_of(name),
            driver=section.radio.driver,
            is_simulated=mode == Mode.SIMULATE,
            own=section.sim,
            in_effect=config.impairments(name),
        )
        for name, section in config.unlike_stations()
    ]
    return unused_keys(config.sim, stations)


def find_imports(config: LabConfig, path: Path | None, more: Iterable[str]) -> tuple[Import, ...]:
    """The files that the lab at `path` imports, and those named besides, each once."""
    found = [find(name, find_lab(path).parent) for name in config.imports]
    found += [find(name) for name in more]
    return tuple({each.path: each for each in found}.values())
