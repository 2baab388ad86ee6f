"""The lab that a sweep is for: one of our own, or a service's."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from basestation.lab.lab import Lab
from basestation.models import LabSettings, Radios, Trial, TrialRequest
from testbed.config.abilities import Abilities
from testbed.config.air import AirConfig
from testbed.config.lab import LabConfig, Mode
from testbed.errors import TestbedError
from testbed.rounds.plan import make_plan, software_versions
from testbed.trial.run import TrialRun

RunTrial = Callable[[TrialRequest], Trial]


@dataclass(frozen=True)
class Site:
    """With `open`, the sweep runs trials on the lab's own nodes. Without, it simulates others."""

    radios: Radios
    settings: LabSettings
    open: Callable[[], AbstractContextManager[RunTrial]] | None

    @staticmethod
    def of(config: LabConfig, mode: Mode, data: Path) -> "Site":
        """The lab will be brought up only if it has boards."""
        abilities = Abilities.of(config, mode)
        settings = LabSettings(lab=config.normalised(), versions=software_versions())
        opening = partial(_opened, config, mode, data) if abilities.has_boards else None
        return Site(abilities.label, settings, opening)

    @property
    def air(self) -> AirConfig:
        """The lab's."""
        return AirConfig.model_validate(self.settings.lab["air"])

    @property
    def headroom_db(self) -> dict[str, float]:
        """By node, in their order."""
        return {name: _headroom_db(n["radio"]) for name, n in self.settings.lab["nodes"].items()}


def run_on(lab: Lab, request: TrialRequest) -> Trial:
    """On a lab that is up."""
    plan = make_plan(request, lab.config)
    return TrialRun(lab, plan, plan.new_trial(lab.config, lab.abilities), lambda _: None).run()


@contextmanager
def _opened(config: LabConfig, mode: Mode, data: Path) -> Iterator[RunTrial]:
    with Lab(config, mode, data) as lab:
        if missing := lab.wait_for(list(lab.config.nodes)):
            raise TestbedError(f"{missing[0].name} is offline. Run `testbed doctor`.")
        yield partial(run_on, lab)


def _headroom_db(radio: dict[str, Any]) -> float:
    most_db = radio["max_tx_gain_db"]
    return 0.0 if most_db is None else float(most_db - (radio["tx_gain_db"] or 0))
