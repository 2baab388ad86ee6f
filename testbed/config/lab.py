"""A whole hardware.yaml. docs/reference/configuration.md describes every key."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from typing_extensions import Self

from testbed.config import document, node_files
from testbed.config.address import is_wildcard, machine, split_address
from testbed.config.air import MAX_TURNAROUND_S, AirConfig
from testbed.config.radio.drivers import AnyRadio
from testbed.config.radio.sim import SimSettings
from testbed.config.requirements import Requirements
from testbed.config.section import KeyProblem, Section, plain_key
from testbed.config.sim import LabSimConfig, SimConfig
from testbed.config.units import whole
from testbed.config.unused import Remark, Station, unused_keys
from testbed.enums import StrEnum
from testbed.errors import InputError, suggest
from testbed.plugins.sources import Import, find

FORMAT_VERSION = 4
MAX_NODES = 1000
MAX_PATH = 4096
BASESTATION = "basestation"
"""The name of the basestation's radio, which no node may take."""
DEFAULT_CONTROL_PORT = 5555
PACKAGED_LAB = Path(__file__).with_name("hardware.yaml")
_PATH_KEYS = {"snr_db", "path_loss_db"}


class Mode(StrEnum):
    """What stands behind the radios that hardware.yaml names."""

    AS_WRITTEN = "as written"
    SIMULATE = "simulate"
    EMULATE = "emulate"
    REAL_TIME = "emulate in real time"

    @staticmethod
    def of(simulate: bool, emulate: bool, real_time: bool) -> "Mode":
        """The one that those flags choose."""
        if simulate and emulate:
            raise InputError("--simulate and --emulate exclude each other. Choose one.")
        if real_time and not emulate:
            raise InputError("--real-time is for emulated boards. Add --emulate, or leave it out.")
        emulation = Mode.REAL_TIME if real_time else Mode.EMULATE
        return Mode.SIMULATE if simulate else emulation if emulate else Mode.AS_WRITTEN


def _address(text: str) -> str:
    text = re.sub(r"^(tcp|ssh)://", "", text)
    split_address(text)
    return text


_Address = Annotated[str, AfterValidator(_address)]


class RadioSection(Section):
    """What the basestation and every node have."""

    radio: AnyRadio = SimSettings()
    sim: SimConfig = SimConfig()


class BasestationConfig(RadioSection):
    """The `basestation` section."""

    control: _Address | None = None
    """The `host[:port]` that deployed agents dial, by default 127.0.0.1:5555. IPv6 goes in brackets
    and quotes."""


class NodeConfig(RadioSection):
    """One entry of `nodes`."""

    host: _Address | None = None
    """`[user@]host[:port]` or an ssh alias. Without it, the agent runs beside the basestation."""
    python: str | None = None
    """The Python on that host: a command, a version such as 3.10, or a path."""
    files: node_files.Files = ()
    """Files, folders or patterns in the lab's folder, which `deploy` gives to this node."""

    @field_validator("host")
    @classmethod
    def _one_host(cls, host: str) -> str:
        if host and is_wildcard(split_address(host)[1]):
            raise ValueError(f"'{host}' is no host's own address. Give the one that ssh takes.")
        return host

    @field_validator("python")
    @classmethod
    def _a_program(cls, python: str) -> str:
        python = python.strip()
        if not 1 <= len(python) <= MAX_PATH or not python.isprintable() or python[0] == "-":
            raise ValueError(
                f"is a command or a path on the host, of 1 to {MAX_PATH} characters on one line. "
                "Give one like python3.10 or ~/miniforge3/envs/sdr/bin/python."
            )
        return f"python{python}" if re.fullmatch(r"\d+(\.\d+)?", python) else python

    @model_validator(mode="after")
    def _python_is_for_a_host(self) -> Self:
        if self.python and not self.host:
            message = "is for a node with a host: others run in this Python. Add one, or remove it."
            raise KeyProblem(message, "python")
        return self


class LabConfig(Section):
    """A lab. Nodes keep the order in which they were written."""

    version: Annotated[int, whole(1, 1000)] = FORMAT_VERSION
    air: AirConfig = AirConfig()
    basestation: BasestationConfig = BasestationConfig()
    nodes: dict[str, NodeConfig]
    sim: LabSimConfig = LabSimConfig()
    imports: tuple[str, ...] = ()
    files: node_files.Files = ()
    requirements: Requirements = ()
    _coherent_turnaround_s: float | None = PrivateAttr(None)
    _folder: Path | None = PrivateAttr(None)

    @property
    def folder(self) -> Path:
        """That of its file. A lab with no file of the user's has the working folder."""
        return self._folder or Path.cwd()

    @property
    def coherent_turnaround_s(self) -> float:
        """For a coherent trial: shorter than the default, where the radios allow that."""
        return self._coherent_turnaround_s or self.air.turnaround

    def stations(self) -> Iterator[tuple[str, RadioSection]]:
        """The basestation and then the nodes, by name."""
        yield BASESTATION, self.basestation
        yield from self.nodes.items()

    def files_by_node(self) -> dict[str, dict[str, int]]:
        """The size of each node's files, by their paths from `folder`. Raises InputError."""
        own = {name: node.files for name, node in self.nodes.items()}
        return node_files.share_out(self.folder, self.files, own)

    def files_version(self) -> dict[str, str]:
        """What its `files` add to a trial's `versions`, as they are on this host."""
        if not (self.files or any(node.files for node in self.nodes.values())):
            return {}
        try:
            return {"files": node_files.fingerprint(self.folder, self.files_by_node())}
        except (InputError, OSError):  # Deployed nodes may still have theirs, so trials go on.
            return {"files": "incomplete"}

    def impairments(self, name: str) -> SimConfig:
        """A radio's `sim` section, over the lab's, over what is typical of its driver."""
        station = self.basestation if name == BASESTATION else self.nodes[name]
        values: dict[str, Any] = {"ppm_range": station.radio.ppm_range}
        if name == BASESTATION:
            values["ideal"] = all(self.impairments(node).ideal for node in self.nodes)
        values |= _stated(self.sim)
        if name == BASESTATION:
            values.pop("frame_loss", None)
        own = _stated(station.sim)
        if own.keys() & _PATH_KEYS:  # Either one takes the place of the lab's other.
            values = {key: value for key, value in values.items() if key not in _PATH_KEYS}
        return SimConfig.model_construct(**values | own)

    def normalised(self) -> dict[str, Any]:
        """Every setting as it takes effect, in Hz and seconds."""
        data = self.model_dump(mode="json")
        for name, _ in self.stations():
            section = data[name] if name == BASESTATION else data["nodes"][name]
            section["sim"] = self.impairments(name).model_dump(mode="json")
        for source, shown in zip(self.sim.interference, data["sim"]["interference"], strict=True):
            shown["offset"] = source.offset_hz(self.air.symbol_rate)
        return data

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version > FORMAT_VERSION:
            raise ValueError(f"{version} is newer than this program. Upgrade collision-testbed.")
        return version

    @field_validator("imports", mode="before")
    @classmethod
    def _one_or_many(cls, names: Any) -> Any:
        return [name.strip() for name in names.split(",")] if isinstance(names, str) else names

    @field_validator("nodes", mode="before")
    @classmethod
    def _check_names(cls, nodes: Any) -> Any:
        if isinstance(nodes, list):
            raise ValueError(
                "must be 'name: settings' lines, not a list. Write each with no dash, like "
                f"'{_as_entry(nodes[0] if nodes else None)}'."
            )
        if not isinstance(nodes, dict):
            return nodes
        if not 1 <= len(nodes) <= MAX_NODES:
            raise ValueError(f"has {len(nodes)} nodes. Give 1 to {MAX_NODES}.")
        for name in nodes:
            if name.casefold() == BASESTATION:
                raise KeyProblem("is not a node. Move it to the left margin.", name)
            # A node could be called python or files before those were settings.
            was_free = name.casefold() in ("python", "files")
            is_node = was_free and not isinstance(nodes[name], str | list)
            if name.casefold() in NodeConfig.model_fields and not is_node:
                raise KeyProblem("is a setting, not a node. Indent it under its node.", name)
            if not 1 <= len(name) <= 64 or "," in name or not name.isprintable():
                raise KeyProblem("a name is 1 to 64 characters with no comma. Rename it.", name)
        return nodes

    @model_validator(mode="after")
    def _complete(self, info: ValidationInfo) -> Self:
        mode = (info.context or {}).get("mode", Mode.AS_WRITTEN)
        if (folder := (info.context or {}).get("folder")) not in (None, PACKAGED_LAB.parent):
            self._folder = folder.absolute()
        if "sample_rate" not in self.air.model_fields_set:
            self._choose(sample_rate=self._usual_rate_hz())
        for index, source in enumerate(self.sim.interference):
            if abs(source.offset) > self.air.sample_rate / 2:
                message = "is beyond half the sample rate. Move it closer."
                raise KeyProblem(message, "sim", "interference", index, "offset")
        if mode == Mode.AS_WRITTEN:
            self._check_control()
        if mode != Mode.SIMULATE:
            self._check_radios(mode)
        if "turnaround" not in self.air.model_fields_set:
            needed = self._usual_turnaround_s((info.context or {}).get("coherent", False))
            if needed > MAX_TURNAROUND_S:
                raise KeyProblem(
                    "must be stated when a latency is over 0.5 s. Add it.", "air", "turnaround"
                )
            self._choose(turnaround=needed)
            # A radio that needs slots has sized its queue by the turnaround.
            if not any(station.radio.slot_s for _, station in self.stations()):
                self._coherent_turnaround_s = self._usual_turnaround_s(coherent=True)
        return self

    def _choose(self, **defaults: float) -> None:
        # Frozen, but still under construction.
        object.__setattr__(self, "air", self.air.model_copy(update=defaults))

    def _usual_turnaround_s(self, coherent: bool) -> float:
        return max(
            max(
                station.radio.coherent_turnaround_s if coherent else station.radio.turnaround_s,
                4 * self.impairments(name).latency,
            )
            for name, station in self.stations()
        )

    def _usual_rate_hz(self) -> float:
        """What the slowest link carries, unless some radio cannot go that low."""
        radios = [station.radio for _, station in self.stations()]
        rate_hz = min(radio.sample_rate_hz for radio in radios)
        fits = all(radio.lowest_rate_hz(self.air) <= rate_hz for radio in radios)
        return rate_hz if fits else self.air.sample_rate

    def _check_control(self) -> None:
        _, host, port = split_address(self.basestation.control or "localhost")
        if is_wildcard(host) and any(node.host for node in self.nodes.values()):
            raise KeyProblem(
                f"is what agents on other hosts dial, so it cannot be {host}. Give this host's "
                f"own name or address, as in HOST:{port or DEFAULT_CONTROL_PORT}.",
                BASESTATION,
                "control",
            )

    def _check_radios(self, mode: Mode) -> None:
        boards: dict[object, str] = {}
        for name, station in self.stations():
            radio = station.radio
            keys = (name, "radio") if name == BASESTATION else ("nodes", name, "radio")
            if mode == Mode.AS_WRITTEN and radio.is_real != self.basestation.radio.is_real:
                raise KeyProblem(
                    "simulated and real radios cannot hear each other. Give every radio a real "
                    "driver, or run with --simulate or --emulate.",
                    *keys,
                )
            if mode == Mode.REAL_TIME:
                self._check_real_time(name, keys)
            if not radio.is_real:
                continue
            if "frequency" not in self.air.model_fields_set:
                message = "must be stated before a real radio may transmit. Add one you may use."
                raise KeyProblem(message, "air", "frequency")
            try:
                radio.check(self.air)
            except KeyProblem as problem:
                raise KeyProblem(str(problem), *keys, *problem.keys) from None
            # An address names a board on one host, and a serial number names it anywhere.
            host = machine(getattr(station, "host", None))
            marks: list[object] = [(host, address) for address in radio.addresses]
            if radio.serial_number:
                marks.append((radio.driver, radio.serial_number.casefold()))
            if others := {boards.setdefault(mark, name) for mark in marks} - {name}:
                message = (
                    f"is the same board as {min(others)}'s. Give each its own address or serial."
                )
                raise KeyProblem(message, *keys)

    def _check_real_time(self, name: str, radio_keys: tuple[str, ...]) -> None:
        if not dict(self.stations())[name].radio.is_real:
            raise KeyProblem(
                "is simulated, and only boards run in real time. Name a lab of boards, as in "
                "-c examples/desk-lab.yaml.",
                *radio_keys,
            )
        if any(fault.kind == "stall" for fault in self.impairments(name).faults):
            message = "a stall is injected only in virtual time. Remove it, or drop --real-time."
            raise KeyProblem(message, *radio_keys[:-1], "sim", "faults")


def _as_entry(item: Any) -> str:
    """An item of a list of nodes, as the line that it should have been."""
    name, settings = item if isinstance(item, str) else "alpha", {}
    if isinstance(item, dict) and item:
        names = [key for key in item if plain_key(key) not in NodeConfig.model_fields]
        settings = {key: value for key, value in item.items() if key not in names[:1]}
        if names and isinstance(item[names[0]], str):
            name = item[names[0]]
        elif names:
            name, settings = names[0], item[names[0]] or settings
    return f"{name}: {json.dumps(settings, ensure_ascii=False)}"


def _stated(sim: SimConfig) -> dict[str, Any]:
    return {key: getattr(sim, key) for key in sim.model_fields_set & SimConfig.model_fields.keys()}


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
            keys=(name,) if name == BASESTATION else ("nodes", name),
            driver=section.radio.driver,
            is_simulated=mode == Mode.SIMULATE,
            own=section.sim,
            in_effect=config.impairments(name),
        )
        for name, section in config.stations()
    ]
    return unused_keys(config.sim, stations)


def find_imports(config: LabConfig, path: Path | None, more: Iterable[str]) -> tuple[Import, ...]:
    """The files that the lab at `path` imports, and those named besides, each once."""
    found = [find(name, find_lab(path).parent) for name in config.imports]
    found += [find(name) for name in more]
    return tuple({each.path: each for each in found}.values())


def resolve_names(typed: list[str], config: LabConfig, field: str) -> list[str]:
    """The nodes that a user has named, in any letter case."""
    lab = config.nodes
    known = {name.casefold(): name for name in lab}
    names = []
    for word in typed:
        if (name := known.get(word.strip().casefold())) is None:
            raise InputError(f"the lab has no node '{word}'. {suggest(word, lab)}", field)
        if name in names:
            raise InputError(f"'{word}' is listed twice. Remove one.", field)
        names.append(name)
    return names
