"""Run the checks in order. A stage that fails makes the later ones pointless, so it is the last."""

from collections.abc import Iterator
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from basestation.doctor.finding import Finding
from basestation.doctor.headroom import check_headroom
from basestation.doctor.links import check_links
from basestation.doctor.radio import check_flags, check_self_hearing, check_stream
from basestation.doctor.twin.file import TwinFile
from basestation.doctor.twin.make import make_twin
from basestation.lab.addresses import deployed_nodes
from basestation.lab.bench import Bench
from basestation.lab.kernels import load_kernels
from basestation.lab.lab import Lab
from testbed.config.lab import LabConfig, Mode
from testbed.errors import TestbedError
from testbed.radio.backends import driver_versions
from testbed.radio.headroom import Headroom
from testbed.radio.protocol import Radio
from testbed.radio.rights import describe_priority
from testbed.runtime.jit import why_not_compiled


def examine(
    config: LabConfig, mode: Mode, data: Path, twin: TwinFile | None = None
) -> Iterator[Finding]:
    """Radios on other hosts are judged by their links, and by what their agents report.

    A `twin` is made even if some links fail, since the others can still be measured.
    """
    remote = deployed_nodes(config, mode)
    local = [name for name, _ in config.stations() if name not in remote]
    bench = Bench(config, mode)
    stages = {
        "kernels": _kernels(),
        "driver": _drivers(bench, local),
        "device": _radios(bench, local),
        "link": _links(Lab(config, mode, data)),
    }
    for check, stage in stages.items():
        passed = True
        for finding in _with_its_error(check, stage):
            passed &= finding.ok
            yield finding
        if not passed:
            break
    if twin and check == "link":
        yield from _with_its_error("twin", make_twin(config, mode, data, twin))
    elif twin:
        yield Finding("twin", "lab", False, "not written, since the lab cannot be brought up.")


def _with_its_error(check: str, stage: Iterator[Finding]) -> Iterator[Finding]:
    try:
        yield from stage
    except TestbedError as error:
        yield Finding(check, "lab", False, str(error))


def _kernels() -> Iterator[Finding]:
    """Going without is no failure, since the verdicts are the same."""
    if why := why_not_compiled():
        detail = f"plain NumPy serves, with the same verdicts but more slowly. {why}"
    else:
        load_kernels()
        detail = f"compiled by Numba {version('numba')}"
    yield Finding("kernels", "basestation", True, detail, {"compiled": not why})


def _drivers(bench: Bench, names: list[str]) -> Iterator[Finding]:
    for driver in dict.fromkeys(bench.settings[name].driver for name in names):
        try:
            versions = driver_versions(driver)
        except TestbedError as error:
            yield Finding("driver", driver, False, str(error))
        else:
            detail = ", ".join(f"{part} {version}" for part, version in versions.items())
            yield Finding("driver", driver, True, detail or "built in", dict(versions))


def _radios(bench: Bench, names: list[str]) -> Iterator[Finding]:
    with bench:
        for name in names:
            try:
                radio = bench.open(name)
            except TestbedError as error:
                yield Finding("device", name, False, str(error))
                continue
            with closing(radio):
                findings = list(_alone(name, radio, bench))
            yield from findings


def _alone(name: str, radio: Radio, bench: Bench) -> Iterator[Finding]:
    settings, air, details = bench.settings[name], bench.buffered_for(name), radio.details()
    shown = (str(details[key]) for key in ("model", "serial", "firmware") if details.get(key))
    sentences = filter(None, (", ".join(shown), details.get("caution")))
    yield Finding("device", name, True, ". ".join(sentences), details)
    yield from _priority(name, details.get("priority"))
    streaming = list(check_stream(name, radio, air, settings))
    if bench.abilities.real_time and (measured := radio.details().get("headroom")):
        headroom = check_headroom(name, Headroom(**measured), settings, air)
        if not headroom.ok:  # Whatever else has gone wrong would follow from this.
            yield headroom
            return
    yield from streaming
    if "dead_flags" in details:
        yield check_flags(name, details["dead_flags"], details["ignored_flags"])
    if settings.slot_s:
        yield check_self_hearing(name, radio, air, settings.slot_s)


def _links(lab: Lab) -> Iterator[Finding]:
    with lab:
        findings = list(check_links(lab))
        for name in lab.deployed:
            if status := lab.hub.status(name):
                findings += _priority(name, status.priority)
    yield from findings


def _priority(name: str, priority: int | None) -> Iterator[Finding]:
    """Going without is no failure, since `headroom` shows whether it does harm."""
    if priority is not None:
        yield Finding("priority", name, True, describe_priority(priority), {"priority": priority})
