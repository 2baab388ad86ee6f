"""What the service's processes tell each other."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from basestation.models import Node
from basestation.service.stored.folder import DataFolder
from testbed.config.lab import LabConfig, Mode
from testbed.config.loading import find_imports, find_lab, load_lab
from testbed.plugins.sources import Import, read_if_there


@dataclass(frozen=True)
class Settings:
    """From the web process, which has read `users_code` and never runs it.

    With `follows_edits`, it reloads by itself before it accepts a trial.
    """

    config: LabConfig
    mode: Mode
    folder: DataFolder
    recording_quota_bytes: float
    users_code: tuple[Import, ...]
    path: Path | None = None
    imports: tuple[str, ...] = ()
    lab_file: bytes | None = None
    """As it was read."""
    follows_edits: bool = False

    @staticmethod
    def read(
        path: Path | None, mode: Mode, imports: Iterable[str], data: Path, quota_bytes: float
    ) -> "Settings":
        """From a hardware.yaml, and the flags of `testbed serve`."""
        lab_file = read_if_there(find_lab(path))
        config, names = load_lab(path, mode), tuple(imports)
        users_code, folder = find_imports(config, path, names), DataFolder(data.absolute())
        return Settings(config, mode, folder, quota_bytes, users_code, path, names, lab_file)

    def read_again(self) -> "Settings":
        """From the same files, as they are now."""
        data, quota_bytes = self.folder.path, self.recording_quota_bytes
        again = Settings.read(self.path, self.mode, self.imports, data, quota_bytes)
        return replace(again, follows_edits=self.follows_edits)

    def edited(self, users_code: Iterable[Import]) -> list[Path]:
        """The lab's file, and those of these imports, if they are no longer as they were read."""
        lab = find_lab(self.path)
        paths = [lab] if read_if_there(lab) != self.lab_file else []
        return sorted({*paths, *(path for each in users_code for path in each.edited())})


@dataclass(frozen=True)
class Status:
    """From the radio process. While there is a `problem`, no trial starts."""

    nodes: list[Node]
    problem: str | None
