"""The lab that a sweep is for: one of our own, or a service's."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from basestation.models import LabSettings, Radios, RoundOptions, Trial
from testbed.config.abilities import Abilities
from testbed.config.air import AirConfig
from testbed.config.lab import PACKAGED_LAB, LabConfig, Mode
from testbed.config.yaml_file import YamlFile
from testbed.rounds.plan import software_versions


class Service(NamedTuple):
    """`check` queues nothing. `run` cancels its trial and raises TimeoutError after so long."""

    check: Callable[[RoundOptions], Trial]
    run: Callable[[RoundOptions, float], Trial]


@dataclass(frozen=True)
class Site:
    """If it `lends_radios`, the sweep runs on the lab's own nodes. If not, it simulates them.

    `source` is what to call it. A lab of our own has its `file`, that as it is `written`, and the
    folder of its nodes' `keys`.
    """

    radios: Radios
    settings: LabSettings
    source: str
    lends_radios: bool
    service: Service | None = None
    file: Path = PACKAGED_LAB
    written: Any = None
    mode: Mode = Mode.SIMULATE
    keys: Path | None = None

    @staticmethod
    def of(config: LabConfig, file: Path, mode: Mode, keys: Path) -> "Site":
        """The lab will be brought up only if it has boards."""
        abilities = Abilities.of(config, mode)
        versions = software_versions() | config.files_version()
        return Site(
            radios=abilities.label,
            settings=LabSettings(lab=config.normalised(), versions=versions),
            source="the default lab" if file == PACKAGED_LAB else str(file),
            lends_radios=abilities.has_boards,
            file=file,
            written=YamlFile(file).data,
            mode=mode if abilities.has_boards else Mode.SIMULATE,
            keys=keys.absolute(),
        )

    @property
    def folder(self) -> Path:
        """Where its nodes find their files."""
        return Path.cwd() if self.file == PACKAGED_LAB else self.file.absolute().parent

    @property
    def air(self) -> AirConfig:
        """The lab's `air` section."""
        return AirConfig.model_validate(self.settings.lab["air"])

    @property
    def headroom_db(self) -> dict[str, float]:
        """How far each node's TX gain may rise, in the lab's order of nodes."""
        return {name: _headroom_db(n["radio"]) for name, n in self.settings.lab["nodes"].items()}

    def in_words(self) -> str:
        """A sentence on the radios that it lends."""
        kind = "radios" if self.radios == "simulated" else "boards"
        return f"On the {self.radios} {kind} of {self.source}, with its gains and its air."


def _headroom_db(radio: dict[str, Any]) -> float:
    most_db = radio["max_tx_gain_db"]
    return 0.0 if most_db is None else float(most_db - (radio["tx_gain_db"] or 0))
