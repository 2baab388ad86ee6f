"""Check a request before it is queued, and keep users' code out of the web process meanwhile."""

import asyncio
from contextlib import suppress
from typing import Any

from basestation.models import RoundOptions, Trial
from basestation.service.radio.settings import Settings
from testbed.codes import code_names
from testbed.config.abilities import Abilities
from testbed.decoders import DECODERS
from testbed.errors import InputError, UserCodeError
from testbed.experiments.named import EXPERIMENTS
from testbed.fast.limits import require_modelled
from testbed.plugins import imports
from testbed.rounds import plan
from testbed.runtime.child import Child, Lost

_PATIENCE_S = 4.0
"""A decoder that takes longer to make may be loading a model. Its trial is queued unchecked."""


class Admission:
    """`codes`, `decoders` and `experiments` are what a request may name, the user's among them."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._abilities = Abilities.of(settings.config, settings.mode)
        self._child: Child | None = None
        self._has_tried: Child | None = None
        """The last checker that has made a user's decoder or experiment."""
        self._one_at_a_time = asyncio.Lock()
        self.codes, self.decoders, self.experiments = self._built_in = _Checker.names()
        if settings.users_code:
            try:
                self.codes, self.decoders, self.experiments = self._checker().call("names")
            except Lost as lost:
                message = f"loading the imports, Python {lost.ending}. Run each file by itself."
                raise InputError(message) from None

    @property
    def settings(self) -> Settings:
        """What the requests are held against."""
        return self._settings

    async def admit(self, request: RoundOptions) -> Trial:
        """The record to queue, or an InputError."""
        code, decoder, (our_codes, our_decoders, _) = request.code, request.decoder, self._built_in
        is_ours = code.lower() in our_codes and decoder.lower() in our_decoders
        is_ours &= not getattr(request, "experiment", None)
        if is_ours or not self._settings.users_code:
            return await asyncio.to_thread(self._check_here, request)
        async with self._one_at_a_time:
            return await asyncio.to_thread(self._ask_checker, request)

    def close(self) -> None:
        """End the process that holds the user's code."""
        if self._child:
            self._child.kill()

    def _checker(self) -> Child:
        if self._child is None or self._child.has_ended:
            self._child = Child("checker", _Checker, self._settings)
        return self._child

    def _check_here(self, request: RoundOptions) -> Trial:
        return _record(plan.make_plan(request, self._settings.config), self._settings)

    def _ask_checker(self, request: RoundOptions) -> Trial:
        # Code that hangs or crashes here will do so in its trial too, which then says how.
        with suppress(Lost, UserCodeError):
            trial: Trial = self._checker().call("record", request, patience_s=_PATIENCE_S)
            with suppress(Lost):
                self._try_out(request)
            return trial
        config = self._settings.config
        receivers, _ = plan.choose_receivers(request, config)
        seed = plan.choose_seed(request)
        trial = plan.blank_trial(request, receivers, seed, config, self._abilities)
        trial.versions |= plan.software_versions(self._settings.users_code)
        return trial

    def _try_out(self, request: RoundOptions) -> None:
        """What earlier requests made may have left its mark, so only a new process may refuse."""
        checker = self._checker()
        is_new, self._has_tried = self._has_tried is not checker, checker
        try:
            checker.call("try_out", request, patience_s=_PATIENCE_S)
        except InputError:
            if is_new:
                raise
            checker.kill()
            self._try_out(request)


class _Checker:
    """The other process's side."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        imports.adopt(settings.users_code)

    @staticmethod
    def names() -> tuple[list[str], list[str], dict[str, dict[str, Any]]]:
        experiments = {name: each.describe() for name, each in EXPERIMENTS.entries.items()}
        return ["auto", *code_names()], list(DECODERS.entries), experiments

    def record(self, request: RoundOptions) -> Trial:
        return _record(plan.resolve(request, self._settings.config), self._settings)

    def try_out(self, request: RoundOptions) -> None:
        plan.make_plan(request, self._settings.config)

    def close(self) -> None:
        """It holds nothing."""


def _record(planned: plan.Plan, settings: Settings) -> Trial:
    abilities = Abilities.of(settings.config, settings.mode)
    if planned.request.fast:
        require_modelled(settings.config, planned.request.coherent)
    trial = planned.new_trial(settings.config, abilities)
    trial.versions |= plan.software_versions(settings.users_code)
    return trial
