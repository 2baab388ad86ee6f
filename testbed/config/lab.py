"""A whole hardware.yaml. docs/reference/configuration.md describes every key."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    PrivateAttr,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)
from typing_extensions import Self

from testbed.config import node_files
from testbed.config.address import is_wildcard, machine, split_address
from testbed.config.air import MAX_TURNAROUND_S, AirConfig
from testbed.config.requirements import Requirements
from testbed.config.section import KeyProblem, Section
from testbed.config.sim import LabSimConfig, SimConfig
from testbed.config.stations import BASESTATION as BASESTATION
from testbed.config.stations import (
    MAX_WHOLE_NODES,
    BasestationConfig,
    NodeConfig,
    RadioSection,
    read_nodes,
)
from testbed.config.units import whole
from testbed.enums import StrEnum
from testbed.errors import InputError, suggest

FORMAT_VERSION = 4
DEFAULT_CONTROL_PORT = 5555
PACKAGED_LAB = Path(__file__).with_name("hardware.yaml")
_PATH_KEYS = {"snr_db", "path_loss_db"}
_NEAR_M = 30.0
"""There and back, that is a twentieth of a symbol at the usual rate."""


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

    @property
    def fits_a_whole_lab(self) -> bool:
        """Whether it has so few nodes. Otherwise only the fast lab can run it."""
        return len(self.nodes) <= MAX_WHOLE_NODES

    def alike(self) -> Iterator[tuple[list[str], NodeConfig]]:
        """The nodes in order, as runs of names that share one section."""
        for _, run in groupby(self.nodes, lambda name: id(self.nodes[name])):
            names = list(run)
            yield names, self.nodes[names[0]]

    def unlike_stations(self) -> Iterator[tuple[str, RadioSection]]:
        """The basestation, and then the first node of each of those runs."""
        yield BASESTATION, self.basestation
        yield from ((names[0], node) for names, node in self.alike())

    def keys_of(self, name: str) -> tuple[str, ...]:
        """The keys that lead to that radio's section in the file."""
        if name == BASESTATION:
            return (name,)
        return "nodes", name.rpartition("-")[0] if self.nodes[name].count else name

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
            values["ideal"] = all(self.impairments(names[0]).ideal for names, _ in self.alike())
        values |= _stated(self.sim)
        values.pop("frame_loss" if name == BASESTATION else "antennas", None)
        own = _stated(station.sim)
        if own.keys() & _PATH_KEYS:  # Either one takes the place of the lab's other.
            values = {key: value for key, value in values.items() if key not in _PATH_KEYS}
        return SimConfig.model_construct(**values | own)

    def first_delayed(self, names: Iterable[str]) -> str | None:
        """Of those radios, one whose simulated pipeline or long path would make ACKs late."""
        sections = dict(self.stations())
        for _, alike in groupby(names, lambda name: id(sections[name])):
            sim = self.impairments(name := next(alike))
            if sim.pipeline_delay or sim.environment == "campus" or (sim.distance or 0) > _NEAR_M:
                return name
        return None

    def normalised(self) -> dict[str, Any]:
        """Every setting as it takes effect, in Hz and seconds.

        Past a whole lab's size, nodes that are alike have one entry, "FIRST to LAST", with a count.
        """

        def shown_as(name: str, section: RadioSection) -> dict[str, Any]:
            sim = self.impairments(name).model_dump(mode="json")
            return section.model_dump(mode="json") | {"sim": sim}

        data = self.model_copy(update={"nodes": {}}).model_dump(mode="json")
        data[BASESTATION] = shown_as(BASESTATION, self.basestation)
        for names, node in self.alike():
            if self.fits_a_whole_lab or len(names) == 1:
                data["nodes"] |= {name: shown_as(name, node) for name in names}
            else:
                entry = shown_as(names[0], node) | {"count": len(names)}
                data["nodes"][f"{names[0]} to {names[-1]}"] = entry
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

    @field_validator("nodes", mode="wrap")
    @classmethod
    def _each_node(cls, written: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        return read_nodes(written, validate)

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
            for name, station in self.unlike_stations()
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
            radio, keys = station.radio, (*self.keys_of(name), "radio")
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


def _stated(sim: SimConfig) -> dict[str, Any]:
    return {key: getattr(sim, key) for key in sim.model_fields_set & SimConfig.model_fields.keys()}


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
