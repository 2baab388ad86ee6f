"""Check a request against a lab before anything is sent."""

import platform
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timezone
from functools import cached_property
from typing import Any

import numpy as np

from testbed.codes import Codebook
from testbed.codes.book import MAX_RECEIVERS
from testbed.config.abilities import Abilities
from testbed.config.lab import BASESTATION, LabConfig, Mode, resolve_names
from testbed.control.messages import CONTROL_VERSION, Begin
from testbed.decoders import DECODERS, RoundDecoder
from testbed.decoders.named import NamedDecoder
from testbed.defaults import FrameCode
from testbed.errors import InputError, UserCodeError
from testbed.experiments.interface import Experiment
from testbed.experiments.named import EXPERIMENTS, NamedExperiment, Options
from testbed.experiments.ours import BUILT_IN
from testbed.fit.codebooks import require_fittable, why_unfittable
from testbed.link.frame import AIR_VERSION, Kind
from testbed.models.requests import RoundOptions, TrialRequest
from testbed.models.results import NULL_IN_OLD_TRIALS, Summary, Trial
from testbed.plugins import identity, imports, sources
from testbed.plugins.registry import is_ours
from testbed.plugins.sources import Import
from testbed.version import __version__

_DECODERS_KEPT = 16


@dataclass(frozen=True)
class Plan:
    """A request with its names resolved and its defaults chosen."""

    request: RoundOptions
    seed: int
    receivers: tuple[str, ...]
    mute: frozenset[str]
    frame_code: FrameCode
    book: Codebook
    """That of a round to all the receivers, unless they are a crowd. See `book_size`."""
    named_decoder: NamedDecoder
    users_experiment: NamedExperiment | None
    options: Options
    """Those of the user's experiment, with its defaults."""
    stand_in: Callable[[], Any] | None = None
    """Makes what runs the user's experiment in another process."""
    _decoders: dict[int, RoundDecoder] = field(default_factory=dict, init=False)

    @property
    def is_crowd(self) -> bool:
        """Whether it has more receivers than one round can name."""
        return len(self.receivers) > MAX_RECEIVERS

    @property
    def origins(self) -> list[Import | None]:
        """The imports that its decoder and its experiment came from."""
        named = self.users_experiment
        return [
            DECODERS.origin(self.named_decoder.name),
            EXPERIMENTS.origin(named.name) if named else None,
        ]

    @property
    def has_users_decoder(self) -> bool:
        """Whether its decoder is not one of ours."""
        return not is_ours(getattr(self.named_decoder.maker, "__module__", None) or "")

    @cached_property
    def nonce(self) -> int:
        """That of this trial's frames."""
        return int(np.random.default_rng([self.seed, 1]).integers(2**32))

    @cached_property
    def experiment_name(self) -> str:
        """As nodes know it."""
        return self.users_experiment.name if self.users_experiment else self.request.built_in()[0]

    @cached_property
    def kind(self) -> Kind:
        """The kind of this trial's frames."""
        return Kind.EXPERIMENT if self.users_experiment else BUILT_IN[self.experiment_name].kind

    @cached_property
    def experiment(self) -> Experiment:
        """The basestation's side."""
        if self.users_experiment:
            return self.stand_in() if self.stand_in else self.users_experiment.make(*self.options)
        name, arguments = self.request.built_in()
        return BUILT_IN[name].maker(*arguments)

    def begin(self) -> Begin | None:
        """What nodes must be told first, unless the kind of frame says it all."""
        if self.kind != Kind.EXPERIMENT:
            return None
        return Begin(
            token=secrets.token_hex(8),
            nonce=self.nonce,
            seed=self.seed,
            experiment=self.experiment_name,
            source=EXPERIMENTS.source(self.experiment_name) if self.users_experiment else "",
            options=self.options.given,
            typed=self.options.typed,
        )

    def decoder(self, receivers: int) -> RoundDecoder:
        """The one that all rounds with so many receivers go through. The last few are kept."""
        request, named = self.request, self.named_decoder
        if (decoder := self._decoders.pop(receivers, None)) is None:
            book, vetoes = self.book, request.coherent and request.veto
            if receivers != book.receivers:
                # For a few of many receivers, `auto` may choose a far longer code than for all.
                code = request.code if self.users_experiment else book.code
                book = named.book(code, receivers, request.ack_symbols)
            decoder = RoundDecoder(named, book, request.false_ack_probability, vetoes)
        if len(self._decoders) >= _DECODERS_KEPT:
            del self._decoders[next(iter(self._decoders))]
        return self._decoders.setdefault(receivers, decoder)

    def try_out(self) -> None:
        """Make the experiment and the decoder, which may refuse the request with an InputError."""
        with suppress(UserCodeError):  # If they crash instead, that fails the trial later.
            _ = self.experiment, self.decoder(self.book.receivers)

    def new_trial(self, config: LabConfig, abilities: Abilities) -> Trial:
        """The record of this trial, before it has run."""
        trial = blank_trial(self.request, self.receivers, self.seed, config, abilities)
        if not self.is_crowd:
            trial.code, trial.ack_symbols = self.book.code, self.book.ack_symbols
        if self.users_experiment:
            trial.request["options"], trial.request["set"] = self.options
        if not trial.request.get("set"):
            trial.request.pop("set", None)
        return trial


def blank_trial(
    request: RoundOptions,
    receivers: Sequence[str],
    seed: int,
    config: LabConfig,
    abilities: Abilities,
) -> Trial:
    """A trial's record, as far as it can be told without its codebook."""
    now = datetime.now(timezone.utc)
    abilities = Abilities.of(config, Mode.SIMULATE) if request.fast else abilities
    unused = {"frames", "payload_bytes"} if getattr(request, "experiment", None) else set()
    taken = {"frame_code": request.frame_code or config.air.frame_code}
    return Trial(
        id=f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}",
        kind=request.kind,
        label=request.label,
        simulated=not abilities.is_physical,
        radios=abilities.label,
        seed=seed,
        request=request.model_dump(mode="json", exclude={"content", "label", *unused}) | taken,
        receivers=list(receivers),
        code=request.code.lower(),
        decoder=request.decoder.lower(),
        ack_symbols=request.ack_symbols or 0,
        summary=Summary.model_validate(dict.fromkeys(NULL_IN_OLD_TRIALS, 0) | {"left_out": {}}),
        created_at=now,
        lab=config.normalised(),
        versions=software_versions() | config.files_version(),
    )


def software_versions(users_code: Sequence[Import] = ()) -> dict[str, str]:
    """What a result depends on, besides its settings. By default, with the imports loaded here."""
    import scipy  # A node has none, and may still import `simulate`.

    users_code = users_code or imports.loaded()
    return {
        "collision-testbed": __version__,
        "code": identity.whole_code(),
        **({"imports": sources.fingerprint(users_code)} if users_code else {}),
        "air_protocol": str(AIR_VERSION),
        "control_protocol": str(CONTROL_VERSION),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }


def choose_receivers(request: RoundOptions, config: LabConfig) -> tuple[list[str], list[str]]:
    """The nodes that are addressed, and those among them that are muted."""
    receivers = list(config.nodes)
    if request.receivers is not None:
        receivers = resolve_names(request.receivers, config, "receivers")
    if not receivers:
        raise InputError("the list of receivers is empty. Name one, or leave it out.", "receivers")
    receivers = request.check(receivers)
    mute = resolve_names(request.mute, config, "mute")
    if strays := [name for name in mute if name not in receivers]:
        raise InputError(f"'{strays[0]}' is muted but not a receiver. Add it to those.", "mute")
    return receivers, mute


def choose_seed(request: RoundOptions) -> int:
    """Its own, or else a random one."""
    return secrets.randbelow(2**31) if request.seed is None else request.seed


def make_plan(request: RoundOptions, config: LabConfig, seed: int | None = None) -> Plan:
    """Raise InputError, with the field at fault, if this lab cannot run the request.

    `seed` is one that has been chosen for it already.
    """
    plan = resolve(request, config, seed)
    plan.try_out()
    return plan


def resolve(
    request: RoundOptions,
    config: LabConfig,
    seed: int | None = None,
    users: NamedExperiment | None = None,
) -> Plan:
    """The same, without making a decoder or an experiment. `users` is one that has no name yet."""
    receivers, mute = choose_receivers(request, config)
    named = DECODERS.find(request.decoder)
    if len(receivers) > MAX_RECEIVERS:
        _check_crowd(request, config, receivers)
    book = named.book(request.code, book_size(len(receivers)), request.ack_symbols)
    built_in = BUILT_IN[request.built_in()[0]]
    if request.coherent:
        _check_coherent(config, receivers, book)
    elif built_in.needs_true_acks and named.needs_alignment:
        message = "without aligned phases that decoder invents ACKs. Add coherent, or use joint."
        raise InputError(message, "decoder")
    if built_in.needs_gains:
        require_fittable(book)
    options = Options({}, {})
    if isinstance(request, TrialRequest) and request.experiment:
        users = users or EXPERIMENTS.find(request.experiment)
        options = users.fixed(request.options, request.set)
    return Plan(
        request,
        choose_seed(request) if seed is None else seed,
        tuple(receivers),
        frozenset(mute),
        request.frame_code or config.air.frame_code,
        book,
        named,
        users,
        options,
    )


def book_size(receivers: int) -> int:
    """That of a trial's own codebook. A crowd's is for one node, and only tries out the code."""
    return receivers if receivers <= MAX_RECEIVERS else 1


def _check_crowd(request: RoundOptions, config: LabConfig, receivers: list[str]) -> None:
    """Phases and delays are measured on ACKs, and a crowd cannot all send one."""
    crowd = f"{len(receivers)} receivers are more than the {MAX_RECEIVERS} that a round can name"
    is_experiment = getattr(request, "experiment", None)
    if not (is_experiment and request.fast):
        to_call = "Add --fast" if is_experiment else "Call them in an --experiment, with --fast"
        raise InputError(f"{crowd}. {to_call}, or list fewer names in --receivers.", "receivers")
    if request.coherent:
        remedy = "Leave out coherent, or name fewer."
        raise InputError(f"{crowd}, so their phases cannot be aligned. {remedy}", "coherent")
    if late := config.first_delayed((BASESTATION, *receivers)):
        remedy = "Remove its pipeline_delay and distance, or name fewer."
        raise InputError(f"{crowd}, so {late}'s delay cannot be calibrated. {remedy}", "receivers")


def _check_coherent(config: LabConfig, receivers: list[str], book: Codebook) -> None:
    if why_unfittable(book):
        raise InputError(
            "phases are aligned by the joint fit, which cannot read this code. Use fewer "
            "receivers or a longer ACK, or leave out coherent.",
            "coherent",
        )
    for name, station in config.stations():
        if name in (BASESTATION, *receivers) and (why := station.radio.loses_phase(config.air)):
            raise InputError(f"{name} cannot be coherent: {why}", "coherent")
