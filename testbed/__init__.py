"""Codes, collisions, decoders and experiments. docs/reference/library.md is the reference.

>>> import testbed
>>> book = testbed.codebook("collision", 7)
>>> window = testbed.collide(book, replying=[1, 3], snr_db=10, seed=1)
>>> testbed.JointDecoder(book).decode(window).acknowledged
(1, 3)

The names in `__all__` are public. Each is loaded when it is first used, so an agent that needs
none of them starts quickly. The modules below this one may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from testbed.version import __version__

if TYPE_CHECKING:
    from testbed.codes import Codebook, codebook, register_code
    from testbed.decoders import (
        EnergyDecoder,
        JointDecoder,
        MajorityDecoder,
        register_decoder,
        spoiled,
        veto,
    )
    from testbed.decoders.verdict import Decoder, Measurement, Verdict
    from testbed.errors import InputError
    from testbed.experiments.interface import Reply, Request
    from testbed.experiments.named import register_experiment
    from testbed.fast.simulate import Simulation, simulate
    from testbed.fit.joint import joint_fit
    from testbed.fit.result import Fit
    from testbed.link.window import AckWindow
    from testbed.playback.replay import replay
    from testbed.recording.windows import read_acks
    from testbed.study.collisions import collide
    from testbed.study.rates import ErrorRates, error_rates

__all__ = [
    "AckWindow",
    "Codebook",
    "Decoder",
    "EnergyDecoder",
    "ErrorRates",
    "Fit",
    "InputError",
    "JointDecoder",
    "MajorityDecoder",
    "Measurement",
    "Reply",
    "Request",
    "Simulation",
    "Verdict",
    "__version__",
    "codebook",
    "collide",
    "error_rates",
    "joint_fit",
    "read_acks",
    "register_code",
    "register_decoder",
    "register_experiment",
    "replay",
    "simulate",
    "spoiled",
    "veto",
]

_HOMES = {
    "errors": ("InputError",),
    "codes": ("Codebook", "codebook", "register_code"),
    "link.window": ("AckWindow",),
    "decoders.verdict": ("Decoder", "Measurement", "Verdict"),
    "fit.joint": ("joint_fit",),
    "fit.result": ("Fit",),
    "decoders": (
        *("EnergyDecoder", "JointDecoder", "MajorityDecoder"),
        *("register_decoder", "spoiled", "veto"),
    ),
    "experiments.interface": ("Reply", "Request"),
    "experiments.named": ("register_experiment",),
    "fast.simulate": ("Simulation", "simulate"),
    "playback.replay": ("replay",),
    "study.collisions": ("collide",),
    "study.rates": ("ErrorRates", "error_rates"),
    "recording.windows": ("read_acks",),
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = found = getattr(import_module(f"testbed.{home}"), name)
                return found
        raise AttributeError(f"module 'testbed' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return __all__
