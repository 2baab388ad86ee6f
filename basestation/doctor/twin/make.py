"""Measure a lab, write its twin, and say what that lacks."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

from basestation.doctor.finding import Finding
from basestation.doctor.twin.file import TwinFile
from basestation.doctor.twin.keys import Key, as_key
from basestation.doctor.twin.listen import Measured, measure
from basestation.doctor.twin.split import Split, split
from basestation.lab.lab import Lab
from testbed.config.abilities import Abilities
from testbed.config.edits import with_keys
from testbed.config.lab import BASESTATION, LabConfig, Mode
from testbed.config.loading import lab_of
from testbed.config.units import SECONDS
from testbed.errors import InputError
from testbed.fast.limits import require_modelled
from testbed.prose import harmless, listed

_COUNTED_ELSEWHERE = {
    "distance": "0 m",
    "echo_db": "-100 dB",
    "iq_gain_db": "0 dB",
    "iq_phase_deg": "0 deg",
}
"""A path's length is part of the delay, its echoes of the filters, and an image of the jitter."""
_NEVER_MEASURED = (
    "Not measured: fading, lost frames, interference that comes and goes, compression, DC, and the "
    "paths between nodes. The figures hold for these gains, this carrier and this sample rate. Of "
    "delay, jitter and filters only each link's sum is seen, and the basestation is given half of "
    "the least. Clock errors are against the basestation's."
)


def make_twin(config: LabConfig, mode: Mode, data: Path, file: TwinFile) -> Iterator[Finding]:
    """The lab is opened as for a coherent trial, if it can have one, whose pace matters most."""
    written = with_keys(file.written, "air", {"frame_code": config.air.frame_code})
    opened = lab_of(written, mode, not _incoherent(config), file.lab_path.parent)
    with Lab(opened, mode, data) as lab:
        measured = measure(lab)
    yield from write_twin(measured, config, mode, file)


def write_twin(measured: Measured, config: LabConfig, mode: Mode, file: TwinFile) -> list[Finding]:
    """A finding for each radio that has a section, and a last one for the file."""
    found = split(measured, config.air)
    slot_s = max(station.radio.slot_s for _, station in config.stations())
    if slot_s and Abilities.of(config, mode).has_boards:
        found.sims[BASESTATION]["slot"] = slot_s
    keys = {
        radio: {name: as_key(name, value) for name, value in sim.items()}
        for radio, sim in found.sims.items()
    }
    texts = {radio: {name: key.text for name, key in own.items()} for radio, own in keys.items()}
    common = _COUNTED_ELSEWHERE | {"latency": SECONDS.show(found.latency_s)}
    lab = file.lab_with(common, texts, config)
    twin = lab_of(lab, Mode.SIMULATE, False, file.lab_path.parent)
    if twin.air.turnaround != config.air.turnaround:  # An old `latency` had set the default.
        lab = with_keys(lab, "air", {"turnaround": SECONDS.show(config.air.turnaround)})
    notes = [*_on_radios(measured, found, keys), *_on_the_lab(twin, file), _NEVER_MEASURED]
    source = f"Measured on {Abilities.of(config, mode).label} radios, on {date.today()}"
    file.write(lab, [harmless(each) for each in (f"{source}, from {file.lab_path.name}.", *notes)])

    findings = []
    for radio, own in keys.items():
        detail = ", ".join(f"{name} {key.text}" for name, key in own.items())
        findings.append(Finding("twin", radio, True, detail, {n: k.value for n, k in own.items()}))
    unmeasured = [name for name in config.nodes if name not in keys]
    data = {"file": str(file.path), "unmeasured": unmeasured, "notes": notes}
    detail = " ".join([f"wrote {file.path}.", *notes])
    return [*findings, Finding("twin", "lab", not unmeasured, detail, data)]


def _on_radios(measured: Measured, found: Split, keys: dict[str, dict[str, Key]]) -> Iterator[str]:
    for name, why in measured.lost.items():
        if name in measured.links:
            yield f"Of {name}, {why} The twin does not lose them."
        else:
            yield f"{name} was not measured, and has the simulator's defaults. Of it, {why}"
    for radio, own in keys.items():
        for name, key in own.items():
            if key.beyond:
                yield f"{radio}'s {name} measured {key.beyond}, but the key ends at {key.text}."
    limits = [f"{radio}'s {name}" for radio, names in found.unresolved.items() for name in names]
    if limits:
        yield f"Lost in the measurement's own scatter, and so only a rough limit: {listed(limits)}."


def _on_the_lab(twin: LabConfig, file: TwinFile) -> Iterator[str]:
    for name, why in _incoherent(twin).items():
        yield f"As on the bench, {name} cannot be coherent: {why}"
    try:
        require_modelled(twin, coherent=False)
    except InputError as error:
        yield f"It needs --simulate: {error}"
    if file.has_stranded_files:
        folder = file.lab_path.parent.resolve()
        yield f"The paths in `files` are relative to {folder}. Move the twin there."


def _incoherent(config: LabConfig) -> dict[str, str]:
    """The radios that lose their phase, each with the reason."""
    stations = config.stations()
    return {name: why for name, each in stations if (why := each.radio.loses_phase(config.air))}
