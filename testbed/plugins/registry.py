"""Names for codes, decoders and experiments. Ours and a user's are entered in the same way."""

import logging
import re
from typing import Generic, TypeVar

from testbed.errors import InputError, suggest
from testbed.plugins import imports
from testbed.plugins.sources import Import

log = logging.getLogger(__name__)

Entry = TypeVar("Entry")
_NAME = re.compile(r"[a-z0-9][a-z0-9_.+-]{0,63}")


class Registry(Generic[Entry]):
    """Entries of one `kind`, by names in any letter case."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self.entries: dict[str, Entry] = {}
        self._modules: dict[str, str] = {}
        self._origins: dict[str, Import | None] = {}

    def checked_name(self, name: object) -> str:
        """The name as it will be entered. Raises InputError if it cannot be one."""
        if not isinstance(name, str):
            message = f'each {self._kind} needs a name. Write @register_{self._kind}("mine").'
            raise InputError(message)
        if not _NAME.fullmatch(name.lower()) or name.lower() == "auto":
            raise InputError(
                f"'{name}' cannot name any {self._kind}. Use up to 64 letters, digits, dashes and "
                "underscores, other than 'auto'."
            )
        return name.lower()

    def add(self, name: str, entry: Entry, module: str) -> None:
        """A user's entry may be replaced, as when a notebook's cell is run again."""
        earlier = self._modules.get(name, module)
        if earlier != module and is_ours(earlier):
            raise InputError(f"the {self._kind} '{name}' is built in. Give yours another name.")
        origin, before = imports.registering(), self._origins.get(name)
        is_from_another_file = before in imports.loaded() and before != origin
        if earlier != module or is_from_another_file:
            new, old = origin.path if origin else module, before.path if before else earlier
            log.warning("the %s '%s' of %s replaces that of %s", self._kind, name, new, old)
        self.entries[name], self._modules[name], self._origins[name] = entry, module, origin

    def origin(self, name: str) -> Import | None:
        """The import that registered that entry. Ours have none, nor has a script's own."""
        return self._origins.get(name)

    def source(self, name: str) -> str:
        """Identifies the files that define that entry, by their content."""
        origin = self._origins[name]
        return origin.source if origin else ""

    def find(self, name: str) -> Entry:
        """Raises InputError, with the nearest name, if there is none."""
        key = str(name).lower()
        while key not in self.entries and imports.run_a_spare():
            pass
        if key not in self.entries:
            nearest = f"{suggest(key, self.entries)} " * bool(self.entries)
            raise InputError(
                f"there is no {self._kind} '{name}'. {nearest}Load one of "
                "your own with --import, or with `imports` in hardware.yaml or local_lab. It must "
                f"be marked with @testbed.register_{self._kind}. A service loads only what it was "
                "started or reloaded with.",
                self._kind,
            )
        return self.entries[key]


def is_ours(module: str) -> bool:
    """Whether that module is part of this package."""
    return module.startswith("testbed.")
