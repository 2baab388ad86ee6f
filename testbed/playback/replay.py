"""A replay for a script, a notebook or a test."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from testbed.config.lab import BASESTATION
from testbed.errors import InputError, unblamed
from testbed.experiments.named import EXPERIMENTS, NamedExperiment, Options
from testbed.experiments.sending import sendable
from testbed.fast.simulate import Simulation, Values, as_dict
from testbed.plugins import seeding


def replay(
    recording: str | PathLike[str],
    experiment: type | str | None,
    options: Mapping[str, Any] | None = None,
    *,
    decoder: str | None = None,
) -> Simulation:
    """Run an experiment's `run` again, on a recording. Exceptions pass out as they are.

    `recording` is a service's archive, or what `--save` wrote. `experiment` is a class, a
    registered name, or None for the recorded name. `options` and `decoder` take the place of the
    recorded ones. If `run` asks for a round that was not recorded, the error says how it differs.

    >>> import testbed
    >>> class Count:
    ...     def answer(self, frame):
    ...         return testbed.Reply()
    ...     def run(self, air):
    ...         return len(air.round(b"who is there?").acknowledged)
    >>> replay("captures", Count).outcome
    {'value': 7}
    """
    # A node has no sigmf package, and may still import a user's file that names this function.
    from testbed.playback.run import Replay
    from testbed.playback.tape import open_tape

    if not isinstance(experiment, type | str | None):
        kind = type(experiment).__name__
        raise InputError(f"experiment is an object of {kind}. Give its class, or its name.")
    changed, values = Options(*sendable(as_dict("options", options))), Values()
    with unblamed(), seeding.borrowed(), open_tape(recording) as tape:
        if isinstance(experiment, type):
            named = NamedExperiment.of(experiment)
        else:
            named = EXPERIMENTS.find(experiment or str(tape.request.experiment))
        seeding.seed_for_trial(tape.head.trial.seed, BASESTATION)
        again = Replay(tape, named, changed, decoder, values.keep, values.keep)
        return values.beside(again.run_or_raise())
