"""The `basestation` and `nodes` sections of hardware.yaml."""

import json
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, Field, field_validator, model_validator
from typing_extensions import Self

from testbed.config import node_files
from testbed.config.address import is_wildcard, split_address
from testbed.config.radio.drivers import AnyRadio
from testbed.config.radio.sim import SimSettings
from testbed.config.section import KeyProblem, Section, plain_key
from testbed.config.sim import SimConfig
from testbed.config.units import whole

MAX_NODES = 50_000
MAX_WHOLE_NODES = 1000
"""A whole lab runs an agent for each node, and simulates the path between every two."""
MAX_NAME, MAX_PATH = 64, 4096
BASESTATION = "basestation"
"""The name of the basestation's radio, which no node may take."""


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
    count: Annotated[int, whole(1, MAX_NODES)] | None = Field(None, exclude=True)
    """So many simulated nodes with these settings, named `NAME-1` and on."""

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

    @model_validator(mode="after")
    def _count_is_for_the_simulator(self) -> Self:
        if self.count and (self.radio.is_real or self.host):
            what = "names a board" if self.radio.is_real else "has a host"
            message = f"is for simulated nodes, and this one {what}. Give each node its own entry."
            raise KeyProblem(message, "count")
        return self

    @model_validator(mode="after")
    def _one_antenna(self) -> Self:
        if "antennas" in self.sim.model_fields_set:
            message = "is the basestation's, since a node has one antenna. Move it there."
            raise KeyProblem(message, "sim", "antennas")
        return self


_NODE_KEYS = frozenset(NodeConfig.model_fields)


def read_nodes(
    written: Any, validate: Callable[[Any], dict[str, NodeConfig]]
) -> dict[str, NodeConfig]:
    """Each node by its own name. The nodes of one `count` share one section.

    Past a whole lab's size, so do neighbours that are written alike.
    """
    if isinstance(written, list):
        raise ValueError(
            "must be 'name: settings' lines, not a list. Write each with no dash, like "
            f"'{_as_entry(written[0] if written else None)}'."
        )
    if not isinstance(written, dict):
        return validate(written)
    _check_size(len(written))
    may_share, leader, leaders = len(written) > MAX_WHOLE_NODES, None, {}
    for name, entry in written.items():
        _check_name(name, entry)
        if not (may_share and leader and entry == written[leader]):
            leader = name
        leaders[name] = leader
    sections = validate({leader: written[leader] for leader in leaders.values()})
    entries = {name: sections[leader] for name, leader in leaders.items()}
    _check_size(sum(section.count or 1 for section in entries.values()))
    return _counted_out(entries)


def _counted_out(entries: dict[str, NodeConfig]) -> dict[str, NodeConfig]:
    taken = {plain_key(name): name for name, section in entries.items() if not section.count}
    nodes = {}
    for entry, section in entries.items():
        if not section.count:
            nodes[entry] = section
            continue
        names = [f"{entry}-{number}" for number in range(1, section.count + 1)]
        if len(names[-1]) > MAX_NAME:
            message = f"with its number, a name has over {MAX_NAME} characters. Shorten it."
            raise KeyProblem(message, entry)
        for name in names:
            if (other := taken.setdefault(plain_key(name), entry)) != entry:
                message = f"makes a node {name}, whose name clashes with {other}. Rename one."
                raise KeyProblem(message, entry, "count")
        nodes |= dict.fromkeys(names, section)
    return nodes


def _check_size(count: int) -> None:
    if not 1 <= count <= MAX_NODES:
        raise ValueError(f"has {count} nodes. Give 1 to {MAX_NODES}.")


def _check_name(name: str, entry: Any) -> None:
    if name.casefold() == BASESTATION:
        raise KeyProblem("is not a node. Move it to the left margin.", name)
    # A node could have one of these names before they were settings.
    was_free = name.casefold() in ("python", "files", "count")
    is_node = was_free and isinstance(entry, dict | None)
    if name.casefold() in _NODE_KEYS and not is_node:
        raise KeyProblem("is a setting, not a node. Indent it under its node.", name)
    if not 1 <= len(name) <= MAX_NAME or "," in name or not name.isprintable():
        raise KeyProblem(f"a name is 1 to {MAX_NAME} characters with no comma. Rename it.", name)


def _as_entry(item: Any) -> str:
    """An item of a list of nodes, as the line that it should have been."""
    name, settings = item if isinstance(item, str) else "alpha", {}
    if isinstance(item, dict) and item:
        names = [key for key in item if plain_key(key) not in _NODE_KEYS]
        settings = {key: value for key, value in item.items() if key not in names[:1]}
        if names and isinstance(item[names[0]], str):
            name = item[names[0]]
        elif names:
            name, settings = names[0], item[names[0]] or settings
    return f"{name}: {json.dumps(settings, ensure_ascii=False)}"
