"""Which mixer serves on this host."""

from functools import cache

from testbed.fast.mixing import Mixer
from testbed.runtime.jit import why_not_compiled


@cache
def fastest_mixer() -> Mixer:
    """The first call loads the kernels, and may compile them."""
    if why_not_compiled():
        return Mixer()
    from testbed.fast.compiled import CompiledMixer

    return CompiledMixer()
