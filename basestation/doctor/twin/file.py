"""The twin's file: the user's lab as it was written, with new `sim` sections."""

import os
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import yaml

from testbed.config.edits import one_by_one, section
from testbed.config.lab import BASESTATION, FORMAT_VERSION, LabConfig
from testbed.config.yaml_file import YamlFile
from testbed.errors import InputError, TestbedError
from testbed.plugins.sources import find
from testbed.runtime.files import write_atomically

_MARK = "# A twin, written by `testbed doctor --twin`."


class _Dumper(yaml.SafeDumper):
    """A lab's file is read as text throughout, so only what would be empty needs quotes."""

    yaml_implicit_resolvers: ClassVar[dict[str, list[Any]]] = {  # type: ignore[misc]
        first: [each for each in resolvers if each[0].endswith(":null")]
        for first, resolvers in yaml.SafeDumper.yaml_implicit_resolvers.items()
    }

    def ignore_aliases(self, _data: object) -> bool:
        return True


class TwinFile:
    """Raises InputError, before anything is measured, unless `path` is free or an earlier twin."""

    def __init__(self, path: Path, lab_path: Path) -> None:
        self.path, self.lab_path = path, lab_path
        self.written = section(_without_blanks(YamlFile(lab_path).data))
        """The lab, before it is checked and its defaults are chosen."""
        try:
            if path.exists() and path.samefile(lab_path):
                raise InputError(f"--twin would overwrite the lab itself, {path}. Name a new file.")
            if path.exists() and not _is_a_twin(path):
                raise InputError(f"--twin {path} exists and is no twin. Name a new file.")
        except OSError as error:
            raise InputError(f"--twin cannot use {path}: {error.strerror}. Name another.") from None

    @property
    def has_stranded_files(self) -> bool:
        """Whether the lab has `files`, which must lie in its own folder, and this is in another."""
        parts = [self.written, *map(section, self.written["nodes"].values())]
        is_moved = self.path.parent.resolve() != self.lab_path.parent.resolve()
        return is_moved and any(part.get("files") for part in parts)

    def lab_with(
        self, common: Mapping[str, str], sims: Mapping[str, dict[str, str]], config: LabConfig
    ) -> dict[str, Any]:
        """With no trace of its own `sim` sections. `sims` are by radio."""

        def radio(name: str, written: Any) -> dict[str, Any]:
            kept = {key: value for key, value in section(written).items() if key != "sim"}
            return kept | ({"sim": sims[name]} if name in sims else {})

        lab: dict[str, Any] = dict.fromkeys(("version", "air", "sim", BASESTATION)) | self.written
        lab["version"], lab["sim"] = str(FORMAT_VERSION), dict(common)
        lab["imports"] = [self._import_from_here(name) for name in config.imports] or None
        lab[BASESTATION] = radio(BASESTATION, lab[BASESTATION])
        nodes = one_by_one(lab["nodes"], config.nodes)
        lab["nodes"] = {name: radio(name, node) for name, node in nodes.items()}
        return {key: value for key, value in lab.items() if value is not None}

    def write(self, lab: Mapping[str, Any], remarks: Sequence[str]) -> None:
        """In one step, with each remark as a paragraph of comments."""
        comments = [textwrap.indent(textwrap.fill(each, 96), "# ") for each in remarks]
        body = yaml.dump(lab, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
        try:
            write_atomically(self.path, ("\n#\n".join([_MARK, *comments]) + "\n" + body).encode())
        except OSError as error:
            raise TestbedError(f"cannot write {self.path}: {error.strerror}. Mend that.") from None

    def _import_from_here(self, name: str) -> str:
        """As it is, if that still finds the same file."""
        found = find(name, self.lab_path.parent).path
        with suppress(InputError):
            if find(name, self.path.parent).path == found:
                return name
        return os.path.relpath(found, self.path.parent.resolve())


def _is_a_twin(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK.encode()


def _without_blanks(data: Any, are_nodes: bool = False) -> Any:
    """An empty key means its default, and would be warned of. An empty node is still a node."""
    if not isinstance(data, dict):
        return data
    return {
        key: _without_blanks(value, not are_nodes and key.casefold() == "nodes")
        for key, value in data.items()
        if value is not None or are_nodes
    }
